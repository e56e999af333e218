{{- if .Values.monitoring.podMonitors }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "zklock.fullname" . }}-sidecars
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge (dict) .Values.monitoring.labels (include "zklock.labels" . | fromYaml) | toYaml | nindent 4 }}
spec:
  namespaceSelector:
    any: true
  selector:
    matchExpressions:
      - {key: zklock.dev/lock, operator: Exists}
  podMetricsEndpoints:
    - port: zklock
{{- end }}
