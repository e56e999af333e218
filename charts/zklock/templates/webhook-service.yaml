apiVersion: v1
kind: Service
metadata: {{- include "zklock.metadata" . | nindent 2 }}
spec:
  selector: {{- include "zklock.operator.selector" . | nindent 4 }}
  ports:
    - {name: webhook, port: 443, targetPort: webhook}
