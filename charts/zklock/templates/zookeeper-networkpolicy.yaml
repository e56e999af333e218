{{- if not .Values.zookeeper.external.servers }}
# Clients are held to their own znodes by ACLs. Only the ensemble may reach the peers' ports, which are open without TLS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "zklock.zookeeper.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "zklock.zookeeper.selector" . | nindent 6 }}
  ingress:
    - ports: [{port: 2181}, {port: 8080}]
    - ports: [{port: 2888}, {port: 3888}, {port: 2180}]
      from:
        - podSelector:
            matchLabels: {{- include "zklock.zookeeper.selector" . | nindent 14 }}
    {{- if eq (include "zklock.tls.mode" .) "required" }}
    # Istio's ambient mesh delivers to every port through this one, so it is open only where the peers' ports need TLS.
    - ports: [{port: 15008}]
    # That mesh gives the kubelet's probes these addresses.
    - ports: [{port: 2180}]
      from:
        - ipBlock: {cidr: 169.254.7.127/32}
        - ipBlock: {cidr: "fd16:9254:7127:1337:ffff:ffff:ffff:ffff/128"}
    {{- end }}
{{- end }}
