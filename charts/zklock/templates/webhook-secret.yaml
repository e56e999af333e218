{{- if not .Values.webhook.certManager }}
# Empty: the operator fills it. It is here so that an uninstall removes it.
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "zklock.fullname" . }}-tls
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "zklock.labels" . | nindent 4 }}
type: Opaque
{{- end }}
