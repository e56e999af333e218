{{- if .Values.monitoring.podMonitors }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "zklock.fullname" . }}-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge (dict) .Values.monitoring.labels (include "zklock.labels" . | fromYaml) | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "zklock.operator.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
{{- end }}
