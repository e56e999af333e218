{{- define "zklock.zookeeper.name" -}}
{{ include "zklock.fullname" . }}-zookeeper
{{- end }}

{{- define "zklock.zookeeper.metadata" -}}
name: {{ include "zklock.zookeeper.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "zklock.labels" . | nindent 2 }}
{{- end }}

{{- define "zklock.zookeeper.selector" -}}
app.kubernetes.io/name: zklock
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: zookeeper
{{- end }}

{{/* A server's own Service, whose address outlasts its pods. Takes (list ROOT ORDINAL). */}}
{{- define "zklock.zookeeper.host" -}}
{{- $root := first . -}}
{{ include "zklock.zookeeper.name" $root }}-{{ last . }}.{{ $root.Release.Namespace }}.svc.{{ $root.Values.clusterDomain }}
{{- end }}

{{/* The headless Service, which gives the addresses of all the servers that are Ready. */}}
{{- define "zklock.zookeeper.sharedHost" -}}
{{ include "zklock.zookeeper.name" . }}.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end }}

{{/* Each server by its own name: a client tries all the addresses of one name under a single timeout. */}}
{{- define "zklock.zookeeper.servers" -}}
{{- $external := .Values.zookeeper.external -}}
{{- if $external.servers -}}
{{ $external.servers }}
{{- else if or $external.credentialsSecret $external.sidecarCredentialsSecret -}}
{{ fail "zookeeper.external has credentials but no servers: set zookeeper.external.servers, or remove the credentials to use the bundled ensemble" }}
{{- else -}}
{{ range $i := until 3 }}{{ if $i }},{{ end }}{{ include "zklock.zookeeper.host" (list $ $i) }}:2181{{ end }}
{{- end -}}
{{- end }}

{{- define "zklock.zookeeper.operatorRules" -}}
{{- if not .Values.zookeeper.external.servers -}}
{{- $name := include "zklock.zookeeper.name" . -}}
# To label the bundled ensemble's volume claims, so that backups leave them out.
- apiGroups: [""]
  resources: [persistentvolumeclaims]
  resourceNames: [data-{{ $name }}-0, data-{{ $name }}-1, data-{{ $name }}-2]
  verbs: [get, patch]
# To replace its servers where Kubernetes would wait for a quorum that cannot come.
- apiGroups: [""]
  resources: [pods]
  resourceNames: [{{ $name }}-0, {{ $name }}-1, {{ $name }}-2]
  verbs: [delete]
{{- end }}
{{- end }}

{{/* The servers' main class, whose source is beside it. */}}
{{- define "zklock.zookeeper.launcher" -}}
Launcher.class: {{ .Files.Get "files/Launcher.class" | b64enc }}
{{- end }}

{{- define "zklock.zookeeper.files" -}}
{{- $config := .Values.zookeeper.bundled.config -}}
zoo.cfg: |
  {{- range $key, $value := $config }}
  {{ $key }}={{ kindIs "float64" $value | ternary (int64 $value) $value }}
  {{- end }}
  dataDir=/data
  clientPort=2181
  admin.enableServer=false
  # A server with an empty disk has no vote until it has copied the data, or its upkeep gives it one.
  db.autocreate=false
  # A server's name gives its Service's address, which it cannot listen on.
  quorumListenOnAllIPs=true
  {{- range $i := until 3 }}
  server.{{ add1 $i }}={{ include "zklock.zookeeper.host" (list $ $i) }}:2888:3888
  {{- end }}
{{- range $i := until 3 }}
myid-{{ include "zklock.zookeeper.name" $ }}-{{ $i }}: "{{ add1 $i }}"
{{- end }}
java.security: |
  # Names come from a file that upkeep keeps, so no election waits for DNS.
  networkaddress.cache.ttl=0
  networkaddress.cache.negative.ttl=0
logback.xml: |
  <configuration>
    <appender name="out" class="ch.qos.logback.core.ConsoleAppender">
      <encoder><pattern>%d %level %logger{0} %msg%n</pattern></encoder>
    </appender>
    <!-- These would log every probe. -->
    <logger name="org.apache.zookeeper.server.NIOServerCnxn" level="WARN"/>
    <logger name="org.apache.zookeeper.server.NettyServerCnxn" level="WARN"/>
    <root level="INFO"><appender-ref ref="out"/></root>
  </configuration>
{{- end }}
