{{- if not .Values.zookeeper.external.servers }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "zklock.zookeeper.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "zklock.zookeeper.selector" . | nindent 6 }}
{{- end }}
