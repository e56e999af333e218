{{/* The servers' pod template. Any change to it restarts them. */}}
{{- define "zklock.zookeeper.pod" -}}
{{- $values := .Values.zookeeper.bundled }}
{{- $selector := include "zklock.zookeeper.selector" . }}
{{- $files := print (include "zklock.zookeeper.files" .) (include "zklock.tls.files" .) (include "zklock.zookeeper.launcher" .) }}
{{- $annotations := dict
  "checksum/config" (sha256sum $files)
  "backup.velero.io/backup-volumes-excludes" "data,tmp"
  "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes" "tmp"
-}}
metadata:
  labels: {{- include "zklock.pod.labels" (list . $values $selector) | nindent 4 }}
  annotations: {{- mergeOverwrite $annotations $values.podAnnotations | toYaml | nindent 4 }}
spec:
  automountServiceAccountToken: false
  enableServiceLinks: false
  # The servers' names are whole. A wildcard in one of the node's search domains must not answer for them.
  dnsConfig: {options: [{name: ndots, value: "1"}]}
  {{- include "zklock.pod.user" (list . 1000) | nindent 2 }}
  {{- include "zklock.pullSecrets" . | nindent 2 }}
  {{- include "zklock.pod.scheduling" (list $values $selector) | nindent 2 }}
  containers:
    - name: zookeeper
      image: {{ quote $values.image }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      command:
        - java
        # Some JVMs miss the container's limit on some kernels, and would size the heap by the node.
        - -XX:MaxRAM=$(MEMORY_LIMIT)
        {{- range $values.jvmOptions }}
        - {{ quote . }}
        {{- end }}
        - -XX:+ExitOnOutOfMemoryError
        # The JVM makes this file, and runs nothing until upkeep has looked at the disk and deleted it.
        - -XX:+UnlockDiagnosticVMOptions
        - -XX:+PauseAtStartup
        - -XX:PauseAtStartupFile=/tmp/paused
        - -Djdk.net.hosts.file=/tmp/hosts
        - -Djava.security.properties=/config/java.security
        - -Dlogback.configurationFile=/config/logback.xml
        - --class-path=lib/*:/config
        - Launcher
        - /config/$(ZOO_CFG)
      envFrom: {{- include "zklock.tls.serverEnvFrom" . | nindent 8 }}
      env:
        {{- include "zklock.tls.serverEnv" . | nindent 8 }}
        - name: POD_NAME
          valueFrom: {fieldRef: {fieldPath: metadata.name}}
        - name: MEMORY_LIMIT
          valueFrom: {resourceFieldRef: {resource: limits.memory, divisor: "1"}}
      ports:
        - {name: client, containerPort: 2181}
        - {name: quorum, containerPort: 2888}
        - {name: election, containerPort: 3888}
      # The upkeep container answers these. A server has ten minutes to load its data.
      startupProbe:
        httpGet: {path: /startupz, port: 2180}
        periodSeconds: 1
        timeoutSeconds: 5
        failureThreshold: 600
      readinessProbe:
        httpGet: {path: /readyz, port: 2180}
        periodSeconds: 2
        timeoutSeconds: 5
        failureThreshold: 4
        # A leader that wakes from a hang claims to lead for up to a tick more.
        successThreshold: 2
      # A minute is three times initLimit, within which a healthy server catches up and joins.
      livenessProbe:
        httpGet: {path: /livez, port: 2180}
        periodSeconds: 5
        timeoutSeconds: 5
        failureThreshold: 12
        # A server that hangs does not act on SIGTERM.
        terminationGracePeriodSeconds: 5
      resources: {{ toJson $values.resources }}
      {{- include "zklock.restricted" . | nindent 6 }}
      volumeMounts:
        - {name: data, mountPath: /data}
        - {name: config, mountPath: /config}
        - {name: config, mountPath: /data/myid, subPathExpr: myid-$(POD_NAME)}
        - {name: tmp, mountPath: /tmp}
        - {name: tls, mountPath: /tls, readOnly: true}
    - {{- include "zklock.zookeeper.upkeep" . | nindent 6 }}
  volumes:
    - name: config
      configMap: {name: {{ include "zklock.zookeeper.name" . }}}
    - name: tmp
      emptyDir: {}
    {{- include "zklock.tls.serverVolume" . | nindent 4 }}
{{- end }}
