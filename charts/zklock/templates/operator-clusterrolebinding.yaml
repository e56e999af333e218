apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {{- include "zklock.clusterMetadata" . | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ include "zklock.fullname" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "zklock.fullname" . }}
    namespace: {{ .Release.Namespace | quote }}
