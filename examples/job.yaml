# A Job whose two pods start together and take turns. Each one's command runs only while its pod holds the lock.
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
      annotations:
        zklock.dev/run: app
    spec:
      restartPolicy: Never
      containers:
        - name: app
          image: busybox:stable
          command: [sh, -c, 'echo "writing the report, with token $ZKLOCK_TOKEN"']
