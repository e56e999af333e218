# Three replicas, of which only the holder is Ready. Prefer the role label of scheduler.yaml where you can:
# `kubectl rollout status` and `helm --wait` never see this Deployment as complete.
apiVersion: zklock.dev/v1
kind: DistributedLock
metadata:
  name: primary
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: primary
spec:
  replicas: 3
  # No new pod is Ready until the old holder goes, so a rollout must be free to remove every old pod.
  strategy:
    rollingUpdate:
      maxUnavailable: 100%
  # The standbys never become available, which is no failure. This value turns the deadline off.
  progressDeadlineSeconds: 2147483647
  selector:
    matchLabels:
      app: primary
  template:
    metadata:
      labels:
        app: primary
        zklock.dev/lock: primary
      annotations:
        zklock.dev/readiness: holder
    spec:
      containers:
        - name: app
          image: busybox:stable
          ports:
            - containerPort: 8080
          command:
            - sh
            - -c
            - |
              trap exit TERM
              hostname >/tmp/index.html
              httpd -f -p 8080 -h /tmp & wait
---
apiVersion: v1
kind: Service
metadata:
  name: primary
spec:
  selector:
    app: primary
  ports:
    - port: 80
      targetPort: 8080
