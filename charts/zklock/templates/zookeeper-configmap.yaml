{{- if not .Values.zookeeper.external.servers }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "zklock.zookeeper.metadata" . | nindent 2 }}
data: {{- include "zklock.zookeeper.files" . | nindent 2 }}
  {{- include "zklock.tls.files" . | indent 2 }}
binaryData: {{- include "zklock.zookeeper.launcher" . | nindent 2 }}
{{- end }}
