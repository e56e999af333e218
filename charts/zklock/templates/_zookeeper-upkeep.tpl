{{/* The container beside each server that lets it start, answers its probes, purges its old logs and serves its metrics. */}}
{{- define "zklock.zookeeper.upkeep" -}}
{{- $values := .Values.zookeeper.bundled }}
{{- $config := $values.config }}
{{- $peers := list }}
{{- range $i := until 3 }}
{{- $peers = append $peers (printf "%s:2180" (include "zklock.zookeeper.host" (list $ $i))) }}
{{- end }}
{{- $resources := dict "requests" (dict "cpu" "5m" "memory" "16Mi") "limits" (dict "memory" "128Mi") }}
{{- /* A quota may demand a CPU limit of every container, and a pod that was Guaranteed should stay so. */}}
{{- if ($values.resources.limits).cpu }}
{{- $fixed := dict "cpu" "100m" "memory" "128Mi" }}
{{- $resources = dict "requests" $fixed "limits" $fixed }}
{{- end -}}
name: upkeep
image: {{ include "zklock.image" (list . "zklock-operator") | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
args:
  - upkeep
  # The plaintext port is 2182 while 2181 takes only TLS.
  - --server=127.0.0.1:2182,127.0.0.1:2181
  - --peers={{ join "," $peers }}
  - --this-peer=$(POD_NAME).{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}:2180
  - --pause-file=/tmp/paused
  - --hosts-file=/tmp/hosts
  {{- with $config.dataLogDir }}
  - {{ printf "--data-log-dir=%v" . | replace "$" "$$" | quote }}
  {{- end }}
  {{- /* Whoever turns ZooKeeper's purge off means to keep the files. */}}
  {{- if ne (toString (get $config "autopurge.purgeInterval") | default "0") "0" }}
  - --keep-snapshots={{ max 3 (get $config "autopurge.snapRetainCount") }}
  {{- end }}
env:
  - name: POD_NAME
    valueFrom: {fieldRef: {fieldPath: metadata.name}}
ports:
  - {name: probes, containerPort: 2180}
  - {name: metrics, containerPort: 8080}
resources: {{ $values.upkeepResources | default $resources | toJson }}
{{ include "zklock.restricted" . }}
volumeMounts:
  - {name: data, mountPath: /data}
  - {name: tmp, mountPath: /tmp}
{{- end }}
