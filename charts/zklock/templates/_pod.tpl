{{/* What the operator's pods and ZooKeeper's have in common. */}}

{{/* Labels from the values, which must leave the chart's own alone. Takes (list VALUE-NAME LABELS), and gives JSON. */}}
{{- define "zklock.extraLabels" -}}
{{- range $key, $_ := last . }}
{{- if regexMatch "^(zklock\\.dev/.*|app\\.kubernetes\\.io/(name|instance|component|version|managed-by))$" $key }}
{{- fail (printf "%s has the label %s, which is zklock's own: remove it" (first $) $key) }}
{{- end }}
{{- end }}
{{- toJson (last .) }}
{{- end }}

{{/* Takes (list ROOT COMPONENT-VALUES SELECTOR). */}}
{{- define "zklock.pod.labels" -}}
{{- $common := include "zklock.extraLabels" (list "commonLabels" (first .).Values.commonLabels) | fromJson }}
{{- $own := include "zklock.extraLabels" (list "podLabels" (index . 1).podLabels) | fromJson }}
{{- mergeOverwrite $common $own (last . | fromYaml) | toYaml }}
{{- end }}

{{/* Where a component's replicas run. By default they keep apart if they can. Takes (list COMPONENT-VALUES SELECTOR). */}}
{{- define "zklock.pod.scheduling" -}}
{{- $values := first . }}
{{- $replicas := dict "matchLabels" (last . | fromYaml) }}
{{- $apart := list }}
{{- range $key := list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
{{- $apart = append $apart (dict "weight" 100 "podAffinityTerm" (dict "topologyKey" $key "labelSelector" $replicas)) }}
{{- end }}
{{- $affinity := dict "podAntiAffinity" (dict "preferredDuringSchedulingIgnoredDuringExecution" $apart) }}
{{- range $kind, $rules := $values.affinity }}
{{- $_ := set $affinity $kind $rules }}
{{- end }}
{{- include "zklock.placement" $values }}
affinity: {{- toYaml $affinity | nindent 2 }}
{{- with $values.topologySpreadConstraints }}
topologySpreadConstraints:
  {{- range . }}
  - {{ ternary . (set (deepCopy .) "labelSelector" $replicas) (hasKey . "labelSelector") | toJson }}
  {{- end }}
{{- end }}
{{- end }}

{{/* For an image that would run as root. OpenShift assigns the user and group, and refuses others. Takes (list ROOT ID). */}}
{{- define "zklock.pod.user" -}}
{{- $root := first . }}
{{- $setting := toString $root.Values.openshift }}
{{- $detected := $root.Capabilities.APIVersions.Has "security.openshift.io/v1" }}
{{- if or (eq $setting "true") (and (eq $setting "auto") $detected) -}}
securityContext: {fsGroupChangePolicy: OnRootMismatch}
{{- else -}}
securityContext: {runAsUser: {{ last . }}, runAsGroup: {{ last . }}, fsGroup: {{ last . }}, fsGroupChangePolicy: OnRootMismatch}
{{- end }}
{{- end }}
