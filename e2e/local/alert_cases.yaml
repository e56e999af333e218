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
              summary: shop/broken cannot be used as its spec asks.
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

  - name: a server that stays out of the quorum is reported, and one that restarts is not
    interval: 1m
    input_series:
      - {series: 'zklock_zookeeper_serving{namespace="zklock",pod="zk-0"}', values: 1 0x6}
      - {series: 'zklock_zookeeper_serving{namespace="zklock",pod="zk-1"}', values: 1 0 0 1 1 1 0 0}
    alert_rule_test:
      - {eval_time: 5m, alertname: ZklockZooKeeperServerOut}
      - eval_time: 6m
        alertname: ZklockZooKeeperServerOut
        exp_alerts:
          - exp_labels: {severity: warning, namespace: zklock, pod: zk-0}
            exp_annotations:
              summary: The ZooKeeper server zklock/zk-0 is not in a quorum.
              description: No lock can be held while two servers are out. Check its log, its volume and its network.

  - name: logs that nothing purges are reported in minutes at 5,000 holds a second, and purged ones never
    interval: 1m
    input_series:
      - {series: 'zklock_zookeeper_log_bytes{namespace="zklock",pod="unpurged"}', values: 0+200e6x10}
      - {series: 'zklock_zookeeper_log_bytes{namespace="zklock",pod="purged"}', values: 672e6x10}
    alert_rule_test:
      - {eval_time: 7m, alertname: ZklockZooKeeperLogGrowing}
      - eval_time: 8m
        alertname: ZklockZooKeeperLogGrowing
        exp_alerts:
          - exp_labels: {severity: warning, namespace: zklock, pod: unpurged}
            exp_annotations:
              summary: The logs of the ZooKeeper server zklock/unpurged take over 1 GiB.
              description: Old logs are not being deleted. Check the log of its upkeep container, and zookeeper.bundled.config.

  - name: a volume is reported minutes before it is full, but not for being small or a share of a large disk
    interval: 1m
    input_series:
      - {series: 'zklock_zookeeper_volume_bytes{namespace="zklock",pod="filling"}', values: 5.2e9x20}
      - {series: 'zklock_zookeeper_volume_free_bytes{namespace="zklock",pod="filling"}', values: 5.2e9-200e6x20}
      - {series: 'zklock_zookeeper_volume_bytes{namespace="zklock",pod="small"}', values: 1e9x20}
      - {series: 'zklock_zookeeper_volume_free_bytes{namespace="zklock",pod="small"}', values: 9e8x20}
      - {series: 'zklock_zookeeper_volume_bytes{namespace="zklock",pod="shared"}', values: 100e9x20}
      - {series: 'zklock_zookeeper_volume_free_bytes{namespace="zklock",pod="shared"}', values: 20e9x20}
    alert_rule_test:
      - {eval_time: 16m, alertname: ZklockZooKeeperVolumeFilling}
      - eval_time: 17m
        alertname: ZklockZooKeeperVolumeFilling
        exp_alerts:
          - exp_labels: {severity: critical, namespace: zklock, pod: filling}
            exp_annotations:
              summary: The volume of the ZooKeeper server zklock/filling has under 2 GiB free.
              description: A server stops when its volume is full. Expand the volume, or find what else fills it.

  - name: certificates alert in their last 30 days, and an install with none never does
    interval: 1m
    input_series:
      - {series: 'zklock_operator_tls_expiry_timestamp_seconds{namespace="closed",pod="a"}', values: 2592300x10}
      - {series: 'zklock_operator_tls_expiry_timestamp_seconds{namespace="closed",pod="b"}', values: 2592300x10}
      - {series: 'zklock_operator_tls_expiry_timestamp_seconds{namespace="plain",pod="a"}', values: 0x10}
    alert_rule_test:
      - {eval_time: 4m, alertname: ZklockCertificatesExpiring}
      - eval_time: 6m
        alertname: ZklockCertificatesExpiring
        exp_alerts:
          - exp_labels: {severity: critical, namespace: closed}
            exp_annotations:
              summary: The certificates of the ZooKeeper in closed expire within 30 days.
              description: No lock can be held after that. Check the operator's log, and that every server is ready.

  - name: a change of TLS that does not end alerts, and a rotation does not
    interval: 1m
    input_series:
      - {series: 'zklock_operator_tls_changing{namespace="stuck"}', values: 1x50}
      - {series: 'zklock_operator_tls_changing{namespace="rotated"}', values: 0x35 1x10 0x4}
    alert_rule_test:
      - eval_time: 46m
        alertname: ZklockTlsChangeStuck
        exp_alerts:
          - exp_labels: {severity: warning, namespace: stuck}
            exp_annotations:
              summary: A change of TLS or certificates for the ZooKeeper in stuck has taken 45 minutes.
              description: The annotation zklock.dev/progress of its TLS Secret says what the operator is waiting for.
