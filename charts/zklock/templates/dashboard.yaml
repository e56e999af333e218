{{- if .Values.monitoring.dashboard }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "zklock.fullname" . }}-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "zklock.labels" . | nindent 4 }}
    grafana_dashboard: "1"
data:
  zklock.json: {{ .Files.Get "monitoring/dashboard.json" | quote }}
{{- end }}
