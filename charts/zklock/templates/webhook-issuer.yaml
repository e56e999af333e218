{{- if .Values.webhook.certManager }}
apiVersion: cert-manager.io/v1
kind: Issuer
metadata: {{- include "zklock.metadata" . | nindent 2 }}
spec:
  selfSigned: {}
{{- end }}
