image:
  # Where `make images` pushed zklock and zklock-operator. `localhost` means images that are already on the nodes.
  registry: localhost
  # Defaults to the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets. They must exist in this namespace, and in every namespace with a labelled pod.
  pullSecrets: []

operator:
  # All replicas inject and one reconciles. While none runs, labelled pods are refused.
  replicas: 2
  logLevel: info
  logFormat: json
  resources:
    requests: {cpu: 10m, memory: 48Mi}
    limits: {memory: 512Mi}
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

sidecar:
  # Serves probes and metrics in each labelled pod, so no application there may use it.
  port: 19411
  # A CPU limit could throttle the sidecar past its lease.
  resources:
    requests: {cpu: 2m, memory: 12Mi}
    limits: {memory: 128Mi}

webhook:
  # Have cert-manager issue the webhook's certificate. Otherwise the operator makes and rotates its own.
  certManager: false

interop:
  # The ZooKeeper paths under which each namespace's locks may set `interop.path`. "*" is every namespace.
  #   team-a: [/legacy/locks]
  prefixes: {}

zookeeper:
  external:
    # HOST:PORT,...[/chroot], as pods in any namespace resolve it. When set, the bundled ensemble is not installed.
    servers: ""
    # A Secret in this namespace with any of: digest, sasl-username, sasl-password, ca.crt (turns TLS on), tls.crt, tls.key.
    credentialsSecret: ""
    # The same for sidecars, copied to every namespace that uses a lock. Defaults to credentialsSecret.
    sidecarCredentialsSecret: ""

  bundled:
    image: docker.io/library/zookeeper:3.9
    jvmOptions: [-XX:+UseSerialGC, -XX:MaxRAMPercentage=60]
    # Lines of zoo.cfg. Leases rest on minSessionTimeout being at least twice tickTime.
    config:
      tickTime: 1000
      initLimit: 20
      syncLimit: 10
      minSessionTimeout: 4000
      maxSessionTimeout: 40000
      # At the default of 100, a follower can give up on a new leader, which then waits out initLimit alone.
      leaderConnectDelayDuringRetryMs: 500
      # Pods behind NAT or on the host's network share an address.
      maxClientCnxns: 0
      autopurge.purgeInterval: 1
      4lw.commands.whitelist: srvr,mntr
    # Kubernetes does not let these change after the first install.
    storage:
      size: 5Gi
      # Defaults to the cluster's default class.
      className: ""
    resources:
      requests: {cpu: 100m, memory: 512Mi}
      limits: {memory: 1Gi}
    podAnnotations: {}
    nodeSelector: {}
    tolerations: []
    priorityClassName: ""

clusterDomain: cluster.local

monitoring:
  # Added to the PodMonitors and the PrometheusRule, for Prometheus's selectors.
  labels: {}
  # A PodMonitor for the operator and one for all sidecars.
  podMonitors: false
  # A PrometheusRule with the alerts.
  alerts: false
  # A ConfigMap labelled grafana_dashboard=1.
  dashboard: false
