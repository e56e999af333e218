# Empty: the operator fills it. It is here so that an uninstall removes it.
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata: {{- include "zklock.metadata" . | nindent 2 }}
