{{- if not .Values.zookeeper.external.servers }}
# Clients are held to their own znodes by ACLs. Peers are not authenticated, so only the ensemble may reach their ports.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "zklock.zookeeper.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "zklock.zookeeper.selector" . | nindent 6 }}
  ingress:
    - ports: [{port: 2181}]
    - ports: [{port: 2888}, {port: 3888}]
      from:
        - podSelector:
            matchLabels: {{- include "zklock.zookeeper.selector" . | nindent 14 }}
{{- end }}
