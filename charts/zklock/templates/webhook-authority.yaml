{{- if .Values.webhook.certManager }}
{{- $name := include "zklock.fullname" . }}
# What the API server trusts. A renewal keeps its key and subject, so both versions vouch for all that either signed.
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {{- include "zklock.metadata" . | nindent 2 }}
spec:
  secretName: {{ $name }}-cert-manager
  issuerRef: {kind: Issuer, name: {{ $name }}}
  commonName: {{ $name }}
  isCA: true
  usages: [digital signature, cert sign]
  privateKey: {algorithm: ECDSA, rotationPolicy: Never}
{{- end }}
