{{- $name := include "zklock.fullname" . }}
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "zklock.metadata" . | nindent 2 }}
rules:
  # To keep its ZooKeeper credential, which outlives an uninstall as the data does, and the webhook's certificate.
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [zklock-operator-credential, {{ $name }}-tls]
    verbs: [get, update]
  # To put that credential back at once.
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [zklock-operator-credential]
    verbs: [list, watch]
  # To make its Secrets when they are missing. RBAC cannot limit a POST by name.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
  # To elect the replica that reconciles.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $name }}]
    verbs: [get, update]
  # To make that Lease when it is missing.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  # To keep what replicas read from registries.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [{{ $name }}-images]
    verbs: [get, update]
  {{- include "zklock.tls.operatorRules" . | nindent 2 }}
  {{- include "zklock.zookeeper.operatorRules" . | nindent 2 }}
  # To have the API server probe the other replicas' webhooks. Their names are not known in advance.
  - apiGroups: [""]
    resources: [pods/proxy]
    verbs: [get]
