{{- if not .Values.zookeeper.external.servers }}
# The StatefulSet's headless Service. zklock itself calls each server by its own Service.
apiVersion: v1
kind: Service
metadata: {{- include "zklock.zookeeper.metadata" . | nindent 2 }}
spec:
  clusterIP: None
  selector: {{- include "zklock.zookeeper.selector" . | nindent 4 }}
  ports:
    - {name: client, port: 2181}
{{- end }}
