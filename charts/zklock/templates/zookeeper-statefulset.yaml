{{- if not .Values.zookeeper.external.servers }}
{{- $values := .Values.zookeeper.bundled }}
{{- $selector := include "zklock.zookeeper.selector" . }}
{{- $pod := include "zklock.zookeeper.pod" . }}
{{- include "zklock.zookeeper.refuseRestart" (list . (sha256sum $pod)) }}
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "zklock.zookeeper.metadata" . | nindent 2 }}
  annotations:
    checksum/template: {{ sha256sum $pod | quote }}
    {{- with $values.restartAnyway }}
    zklock.dev/restart-anyway-{{ int64 . }}: "true"
    {{- end }}
spec:
  replicas: 3
  serviceName: {{ include "zklock.zookeeper.name" . }}
  # No server is ready without another.
  podManagementPolicy: Parallel
  # Lets holders reconnect and renew before the next server restarts.
  minReadySeconds: 10
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template: {{- $pod | nindent 4 }}
  # These can never change, so the operator labels the claims.
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $values.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote $values.storage.size }}}
{{- end }}
