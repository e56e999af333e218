{{- if .Values.webhook.certManager }}
{{- $name := include "zklock.fullname" . }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {{- include "zklock.metadata" . | nindent 2 }}
spec:
  secretName: {{ $name }}-cert-manager
  dnsNames: [{{ $name }}.{{ .Release.Namespace }}.svc]
  issuerRef: {kind: Issuer, name: {{ $name }}}
  # The API server trusts a renewal before the kubelet has shown it to the operator. With the same key and subject,
  # the new certificate vouches for the old one meanwhile.
  commonName: {{ $name }}
  isCA: true
  usages: [digital signature, cert sign, server auth]
  privateKey: {algorithm: ECDSA, rotationPolicy: Never}
{{- end }}
