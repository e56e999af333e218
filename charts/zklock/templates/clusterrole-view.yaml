apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "zklock.fullname" . }}-view
  labels:
    {{- include "zklock.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  # For `kubectl zklock status`.
  - apiGroups: [zklock.dev]
    resources: [distributedlocks]
    verbs: [get, list, watch]
