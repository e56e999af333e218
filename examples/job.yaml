# A Job whose two pods start together and take turns. Each holds the lock until it exits.
apiVersion: zklock.dev/v1
kind: DistributedLock
metadata:
  name: report
---
apiVersion: batch/v1
kind: Job
metadata:
  name: report
spec:
  completions: 2
  parallelism: 2
  template:
    metadata:
      labels:
        zklock.dev/lock: report
    spec:
      restartPolicy: Never
      containers:
        - name: app
          image: busybox:stable
          command:
            - sh
            - -ec
            - |
              token=$(/run/zklock/zklock wait)
              echo "writing the report, with token $token"
