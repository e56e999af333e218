apiVersion: zklock.dev/v1
kind: DistributedLock
metadata: {name: stored-0-1-1}
spec:
  mode: Semaphore
  permits: 1
  sessionTimeout: 10s
  lockDelay: 1m
  suspend: false
  handover: {token: "4294967301"}
  placement:
    prefer:
      - {nodeLabels: {topology.kubernetes.io/zone: a}, podLabels: {tier: fast}}
    failbackAfter: 30s
    leaveCordonedNodes: true
status:
  observedGeneration: 1
  holder: web-1
  holders:
    - {name: web-1, token: "4294967309", since: "2026-12-01T12:00:00Z"}
  holding: 1
  waiters:
    - {name: web-0, token: "4294967313"}
  waiting: 1
  handover: {token: "4294967301", outcome: Completed, reason: SteppedDown, message: the holder has released}
  placement:
    holder: {name: web-1, token: "4294967309", reason: Preferred, message: web-1 holds}
    next: {name: web-0, token: "4294967313", reason: FirstCome, message: web-0 is next}
    lastMove: {name: web-0, token: "4294967305", reason: FailedBack, message: web-0 was asked to step down for web-1}
  conditions:
    - type: Ready
      status: "True"
      reason: Defined
      message: the lock is defined in ZooKeeper, and can be used
      observedGeneration: 1
      lastTransitionTime: "2026-12-01T11:00:00Z"
    - type: Held
      status: "True"
      reason: Granted
      message: held by web-1
      observedGeneration: 1
      lastTransitionTime: "2026-12-01T11:00:05Z"
