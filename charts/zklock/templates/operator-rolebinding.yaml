apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "zklock.metadata" . | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ include "zklock.fullname" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "zklock.fullname" . }}
    namespace: {{ .Release.Namespace | quote }}
