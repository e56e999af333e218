apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "zklock.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "zklock.operator.selector" . | nindent 6 }}
