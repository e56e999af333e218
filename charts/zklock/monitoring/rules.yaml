# Each rule merges the operator's replicas, so that a change of their leader resets no alert.
groups:
  - name: zklock
    rules:
      - alert: ZklockNoHolder
        expr: |
          max by (lock_namespace, lock) (zklock_lock_holders) == 0
          and max by (lock_namespace, lock) (zklock_lock_waiters) > 0
          unless max by (lock_namespace, lock) (zklock_lock_suspended) == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Nobody holds {{ $labels.lock_namespace }}/{{ $labels.lock }}, though pods wait for it.
          description: "`kubectl zklock status -n {{ $labels.lock_namespace }} {{ $labels.lock }}` says why."

      - alert: ZklockFlapping
        expr: sum by (lock_namespace, lock) (increase(zklock_lock_handovers_total[15m])) > 10
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.lock_namespace }}/{{ $labels.lock }} changed hands over 10 times in 15 minutes."
          description: Look for a holder that crashes or fails its health check, and at zklock_losses_total by reason.

      - alert: ZklockNotReady
        expr: max by (lock_namespace, lock) (zklock_lock_ready) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.lock_namespace }}/{{ $labels.lock }} cannot be used as its spec asks."
          description: "`kubectl zklock status -n {{ $labels.lock_namespace }} {{ $labels.lock }}` says why."

      - alert: ZklockSidecarDisconnected
        expr: max by (namespace, pod) (zklock_connected) == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: The sidecar of {{ $labels.namespace }}/{{ $labels.pod }} cannot reach ZooKeeper.
          description: It can hold no lock. Check the ensemble, network policies, and the log of the zklock container.

      - alert: ZklockSessionsExpiring
        expr: sum by (namespace, pod) (increase(zklock_session_losses_total[30m])) > 3
        labels:
          severity: warning
        annotations:
          summary: The sidecar of {{ $labels.namespace }}/{{ $labels.pod }} lost over 3 sessions in 30 minutes.
          description: Look for CPU throttling or packet loss, or raise the lock's sessionTimeout.

      - alert: ZklockZooKeeperServerOut
        expr: max by (namespace, pod) (zklock_zookeeper_serving) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The ZooKeeper server {{ $labels.namespace }}/{{ $labels.pod }} is not in a quorum.
          description: No lock can be held while two servers are out. Check its log, its volume and its network.

      # The chart's settings keep at most five logs of 128 MiB.
      - alert: ZklockZooKeeperLogGrowing
        expr: max by (namespace, pod) (zklock_zookeeper_log_bytes) > 2^30
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: The logs of the ZooKeeper server {{ $labels.namespace }}/{{ $labels.pod }} take over 1 GiB.
          description: Old logs are not being deleted. Check the log of its upkeep container, and zookeeper.bundled.config.

      # Both, since a volume may be small, or be a share of its node's disk.
      - alert: ZklockZooKeeperVolumeFilling
        expr: |
          min by (namespace, pod) (zklock_zookeeper_volume_free_bytes) < 2 * 2^30
          and min by (namespace, pod) (zklock_zookeeper_volume_free_bytes / zklock_zookeeper_volume_bytes) < 0.4
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The volume of the ZooKeeper server {{ $labels.namespace }}/{{ $labels.pod }} has under 2 GiB free.
          description: A server stops when its volume is full. Expand the volume, or find what else fills it.

      # The operator replaces them with four months to spare. The metric is 0 while TLS is off.
      - alert: ZklockCertificatesExpiring
        expr: min by (namespace) (zklock_operator_tls_expiry_timestamp_seconds > 0) - time() < 30 * 86400
        labels:
          severity: critical
        annotations:
          summary: The certificates of the ZooKeeper in {{ $labels.namespace }} expire within 30 days.
          description: No lock can be held after that. Check the operator's log, and that every server is ready.

      - alert: ZklockTlsChangeStuck
        expr: max by (namespace) (zklock_operator_tls_changing) == 1
        for: 45m
        labels:
          severity: warning
        annotations:
          summary: A change of TLS or certificates for the ZooKeeper in {{ $labels.namespace }} has taken 45 minutes.
          description: The annotation zklock.dev/progress of its TLS Secret says what the operator is waiting for.
