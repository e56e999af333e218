apiVersion: v1
kind: ServiceAccount
metadata: {{- include "zklock.metadata" . | nindent 2 }}
