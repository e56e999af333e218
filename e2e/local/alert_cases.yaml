# Cases for `promtool test rules`.
rule_files: [../../charts/zklock/monitoring/rules.yaml]
tests:
  - name: only a lock that is wanted, unsuspended and unheld for minutes has no holder
    interval: 1m
    input_series:
      - {series: 'zklock_lock_holders{lock_namespace="shop",lock="stuck",pod="old"}', values: 1 0 stale}
      - {series: 'zklock_lock_holders{lock_namespace="shop",lock="stuck",pod="new"}', values: _ _ 0 0 1}
      - {series: 'zklock_lock_waiters{lock_namespace="shop",lock="stuck"}', values: 2x4}
      - {series: 'zklock_lock_suspended{lock_namespace="shop",lock="stuck"}', values: 0x4}
      - {series: 'zklock_lock_holders{lock_namespace="shop",lock="idle"}', values: 0x4}
      - {series: 'zklock_lock_waiters{lock_namespace="shop",lock="idle"}', values: 0x4}
      - {series: 'zklock_lock_holders{lock_namespace="shop",lock="paused"}', values: 0x4}
      - {series: 'zklock_lock_waiters{lock_namespace="shop",lock="paused"}', values: 2x4}
      - {series: 'zklock_lock_suspended{lock_namespace="shop",lock="paused"}', values: 1x4}
    alert_rule_test:
      - {eval_time: 2m, alertname: ZklockNoHolder}
      - eval_time: 3m
        alertname: ZklockNoHolder
        exp_alerts:
          - exp_labels: {severity: critical, lock_namespace: shop, lock: stuck}
            exp_annotations:
              summary: Nobody holds shop/stuck, though pods wait for it.
              description: "`kubectl zklock status -n shop stuck` says why."
      - {eval_time: 4m, alertname: ZklockNoHolder}

  - name: a handover a minute is flapping, and a rollout is not
    interval: 1m
    input_series:
      - {series: 'zklock_lock_handovers_total{lock_namespace="shop",lock="restless"}', values: 0+1x20}
      - {series: 'zklock_lock_handovers_total{lock_namespace="shop",lock="rolled"}', values: 50x9 51 52 53x8}
    alert_rule_test:
      - {eval_time: 12m, alertname: ZklockFlapping}
      - eval_time: 20m
        alertname: ZklockFlapping
        exp_alerts:
          - exp_labels: {severity: warning, lock_namespace: shop, lock: restless}
            exp_annotations:
              summary: shop/restless changed hands over 10 times in 15 minutes.
              description: Look for a holder that crashes or fails its health check, and at zklock_losses_total by reason.

  - name: a lock that stays unusable alerts, and one that only starts slowly does not
    interval: 1m
    input_series:
      - {series: 'zklock_lock_ready{lock_namespace="shop",lock="broken"}', values: 0x5}
      - {series: 'zklock_lock_ready{lock_namespace="shop",lock="new"}', values: 0 0 1x3}
    alert_rule_test:
      - {eval_time: 1m, alertname: ZklockNotReady}
      - eval_time: 5m
        alertname: ZklockNotReady
        exp_alerts:
          - exp_labels: {severity: warning, lock_namespace: shop, lock: broken}
            exp_annotations:
              summary: shop/broken cannot be used.
              description: "`kubectl zklock status -n shop broken` says why."

  - name: a sidecar that stays cut off or keeps expiring alerts, and a single blip does not
    interval: 1m
    input_series:
      - {series: 'zklock_connected{namespace="shop",pod="web-0"}', values: 1 0x9}
      - {series: 'zklock_connected{namespace="shop",pod="web-1"}', values: 1x9 0}
      - {series: 'zklock_session_losses_total{namespace="shop",pod="web-0"}', values: 0+1x10}
      - {series: 'zklock_session_losses_total{namespace="shop",pod="web-1"}', values: 0x9 1}
    alert_rule_test:
      - eval_time: 10m
        alertname: ZklockSidecarDisconnected
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, pod: web-0}
            exp_annotations:
              summary: The sidecar of shop/web-0 cannot reach ZooKeeper.
              description: It can hold no lock. Check the ensemble, network policies, and the log of the zklock container.
      - eval_time: 10m
        alertname: ZklockSessionsExpiring
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, pod: web-0}
            exp_annotations:
              summary: The sidecar of shop/web-0 lost over 3 sessions in 30 minutes.
              description: Look for CPU throttling or packet loss, or raise the lock's sessionTimeout.
