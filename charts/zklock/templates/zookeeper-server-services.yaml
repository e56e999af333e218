{{- if not .Values.zookeeper.external.servers }}
{{- range $i := until 3 }}
{{- $pod := printf "%s-%d" (include "zklock.zookeeper.name" $) $i }}
---
# An address for one server that outlasts its pods, so that nobody waits for DNS when it restarts.
apiVersion: v1
kind: Service
metadata:
  name: {{ $pod }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "zklock.labels" $ | nindent 4 }}
spec:
  # Servers must find each other to become ready, and clients should not wait for a probe after an election.
  publishNotReadyAddresses: true
  selector:
    {{- include "zklock.zookeeper.selector" $ | nindent 4 }}
    statefulset.kubernetes.io/pod-name: {{ $pod }}
  ports:
    - {name: client, port: 2181}
    - {name: quorum, port: 2888}
    - {name: election, port: 3888}
    - {name: probes, port: 2180}
{{- end }}
{{- end }}
