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
          summary: "{{ $labels.lock_namespace }}/{{ $labels.lock }} cannot be used."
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
