apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {{- include "zklock.clusterMetadata" . | nindent 2 }}
rules:
  # To write each lock's definition to ZooKeeper.
  - apiGroups: [zklock.dev]
    resources: [distributedlocks]
    verbs: [get, list, watch]
  # To mirror its queue.
  - apiGroups: [zklock.dev]
    resources: [distributedlocks/status]
    verbs: [patch]
  # To set the role label and the deletion cost of labelled pods.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch]
  # To set the zklock.dev/held condition.
  - apiGroups: [""]
    resources: [pods/status]
    verbs: [patch]
  # To report grants and releases.
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  # To give each namespace its ZooKeeper identity. Server-side apply and a field selector let one name limit every verb.
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [zklock-identity]
    verbs: [list, watch, create, patch]
  {{- if not .Values.webhook.certManager }}
  # To publish the authority of its own certificate.
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations, validatingwebhookconfigurations]
    resourceNames: [{{ include "zklock.fullname" . }}]
    verbs: [get, patch]
  {{- end }}
