apiVersion: zklock.dev/v1
kind: DistributedLock
metadata: {name: stored-0-1-0}
spec:
  mode: ReadWrite
  sessionTimeout: 8s
  lockDelay: 0s
  suspend: false
  interop: {path: /legacy/stored, recipe: Curator}
  handover: {token: "4294967301", to: web-1, id: "1"}
status:
  observedGeneration: 1
  holder: web-1
  holders:
    - {name: web-1, token: "4294967305", access: write, since: "2026-06-01T12:00:00Z"}
  holding: 1
  waiters:
    - {name: billing-vm-7, token: "4294967309", access: read, foreign: true}
  waiting: 1
  strays: [notes]
  handover:
    {token: "4294967301", to: web-1, id: "1", outcome: Completed, reason: Transferred, message: the lock has passed to web-1}
  conditions:
    - type: Ready
      status: "True"
      reason: StrayNodes
      message: >-
        the lock can be used, but its path has 1 stray node(s), listed in status.strays:
        zklock ignores them and other clients may not, so delete them
      observedGeneration: 1
      lastTransitionTime: "2026-06-01T11:00:00Z"
    - type: Held
      status: "True"
      reason: Granted
      message: held by web-1
      observedGeneration: 1
      lastTransitionTime: "2026-06-01T11:00:05Z"
