# A program that knows nothing of locks. It runs in one pod, and is stopped before any other pod starts it.
apiVersion: zklock.dev/v1
kind: DistributedLock
metadata:
  name: worker
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: worker
spec:
  replicas: 3
  selector:
    matchLabels:
      app: worker
  template:
    metadata:
      labels:
        app: worker
        zklock.dev/lock: worker
      annotations:
        zklock.dev/run: app
    spec:
      containers:
        - name: app
          image: busybox:stable
          command:
            - sh
            - -c
            - while true; do echo "working, with token $ZKLOCK_TOKEN"; sleep 1; done
