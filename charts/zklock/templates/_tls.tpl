{{/*
TLS for the bundled ensemble. The chart gives the servers a configuration for each stage on the way from plain text to
TLS, and the operator says which to use.
*/}}

{{/* off, optional or required. YAML reads a bare `off` as false. */}}
{{- define "zklock.tls.mode" -}}
{{- $mode := .Values.zookeeper.bundled.tls -}}
{{ kindIs "bool" $mode | ternary "off" ($mode | default "required") }}
{{- end }}

{{- define "zklock.tls.name" -}}
{{ include "zklock.zookeeper.name" . }}-tls
{{- end }}

{{- define "zklock.tls.metadata" -}}
name: {{ include "zklock.tls.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "zklock.labels" . | nindent 2 }}
{{- end }}

{{/* The operator's variables, as a map. */}}
{{- define "zklock.tls.operatorEnv" -}}
{{- $mode := include "zklock.tls.mode" . -}}
ZKLOCK_NAMESPACES: {{ join "," .Values.namespaces | quote }}
{{- if not .Values.zookeeper.external.servers }}
{{- $hosts := list }}
{{- range $i := until 3 }}
{{- $hosts = append $hosts (include "zklock.zookeeper.host" (list $ $i)) }}
{{- end }}
{{- $hosts = append $hosts (include "zklock.zookeeper.sharedHost" .) }}
ZKLOCK_BUNDLED_NAME: {{ include "zklock.zookeeper.name" . | quote }}
ZKLOCK_BUNDLED_HOSTS: {{ join "," $hosts | quote }}
ZKLOCK_BUNDLED_TLS: {{ quote $mode }}
ZKLOCK_BUNDLED_TLS_DELIVERY_TIME: {{ .Values.zookeeper.bundled.tlsDeliveryTime | quote }}
{{- end }}
{{- end }}

{{/* The operator needs these while TLS is off too, to turn it off. */}}
{{- define "zklock.tls.operatorRules" -}}
{{- if not .Values.zookeeper.external.servers -}}
# To keep the bundled ensemble's certificates.
- apiGroups: [""]
  resources: [secrets]
  resourceNames: [{{ include "zklock.tls.name" . }}]
  verbs: [get, list, watch, update]
# To restart its servers, which read them only as they start.
- apiGroups: [apps]
  resources: [statefulsets]
  resourceNames: [{{ include "zklock.zookeeper.name" . }}]
  verbs: [get, patch]
{{- end }}
{{- end }}

{{/* zoo.cfg for each stage but the plain one. Of two lines with one key, the later counts. */}}
{{- define "zklock.tls.files" -}}
{{- $plain := get (include "zklock.zookeeper.files" . | fromYaml) "zoo.cfg" -}}
{{- range $stage := list "accepting" "preferring" "required" }}
zoo-{{ $stage }}.cfg: |
  {{- $plain | trim | nindent 2 }}
  serverCnxnFactory=org.apache.zookeeper.server.NettyServerCnxnFactory
  # With a provider named, the files are read once and not for every connection.
  authProvider.x509=org.apache.zookeeper.server.auth.X509AuthenticationProvider
  ssl.authProvider=x509
  {{- range $prefix, $files := dict "ssl" (list "server" "client-ca") "ssl.quorum" (list "peer" "peer-ca") }}
  {{ $prefix }}.keyStore.location=/tls/{{ first $files }}.pem
  {{ $prefix }}.trustStore.location=/tls/{{ last $files }}.pem
  {{ $prefix }}.clientAuth=need
  {{ $prefix }}.enabledProtocols=TLSv1.3,TLSv1.2
  # A server cannot tell a caller's name from its address. The authority alone says who may call.
  {{ $prefix }}.hostnameVerification=false
  {{- end }}
  sslQuorum={{ ne $stage "accepting" }}
  portUnification={{ ne $stage "required" }}
  client.portUnification={{ ne $stage "required" }}
  {{- if eq $stage "required" }}
  secureClientPort=2181
  # Clients retry throughout an election, and their handshakes would take the time that it needs.
  netty.server.earlyDropSecureConnectionHandshakes=true
  # For the probes, inside the pod.
  clientPortAddress=127.0.0.1
  clientPort=2182
  {{- end }}
{{- end }}
{{- end }}

{{/* ZOO_CFG names the configuration to use. The Secret's value, where it has one, overrides the ConfigMap's. */}}
{{- define "zklock.tls.serverEnvFrom" -}}
- configMapRef: {name: {{ include "zklock.tls.name" . }}}
{{- end }}

{{- define "zklock.tls.serverEnv" -}}
- name: ZOO_CFG
  valueFrom:
    secretKeyRef: {name: {{ include "zklock.tls.name" . }}, key: config, optional: true}
{{- end }}

{{/* Unless TLS is off, a server waits for these files. So a new ensemble is closed from its first moment. */}}
{{- define "zklock.tls.serverVolume" -}}
- name: tls
  secret:
    secretName: {{ include "zklock.tls.name" . }}
    optional: {{ eq (include "zklock.tls.mode" .) "off" }}
    items:
      {{- range list "server.pem" "client-ca.pem" "peer.pem" "peer-ca.pem" }}
      - {key: {{ . }}, path: {{ . }}}
      {{- end }}
{{- end }}
