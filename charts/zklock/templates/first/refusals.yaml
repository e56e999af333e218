{{- /* Helm renders deeper folders first, so these speak before another template stumbles over a missing value. */}}
{{- if ne (toString .Values.defaultsOf) .Chart.AppVersion }}
{{- fail "these values have another version's defaults: upgrade with --reset-then-reuse-values in place of --reuse-values, and leave defaultsOf out of your own values" }}
{{- end }}
{{- /* Whoever sets this means to limit access, so it must never be ignored. */}}
{{- with .Values.zookeeper.bundled.namespaces }}
{{- fail "zookeeper.bundled.namespaces is not a setting: put its list in the top-level value namespaces, and remove it or set it to null" }}
{{- end }}
