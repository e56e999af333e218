{{- /* Helm renders deeper folders first, so these speak before another template stumbles over a missing value. */}}
{{- if ne (toString .Values.defaultsOf) .Chart.AppVersion }}
{{- fail "these values have another version's defaults: upgrade with --reset-then-reuse-values in place of --reuse-values, and leave defaultsOf out of your own values" }}
{{- end }}
{{- /* Whoever sets this means to limit access, so it must never be ignored. */}}
{{- with .Values.zookeeper.bundled.namespaces }}
{{- fail "zookeeper.bundled.namespaces is not a setting: put its list in the top-level value namespaces, and remove it or set it to null" }}
{{- end }}
{{- if not .Values.zookeeper.external.servers }}
{{- $config := .Values.zookeeper.bundled.config }}
{{- if lt (int $config.minSessionTimeout) (mul 2 $config.tickTime) }}
{{- fail "zookeeper.bundled.config.minSessionTimeout must be at least twice tickTime, or a lease could outlive its session" }}
{{- end }}
{{- range $key, $value := $config }}
{{- $setting := printf "%s=%v" $key $value | lower }}
{{- range $pattern, $harm := dict
  "^(server\\.|group|weight|peertype=|dynamicconfigfile=|oraclepath=|observermasterport=|reconfigenabled=true)" "changes which servers make a quorum"
  "^(db\\.autocreate|snapshot\\.trust\\.empty)=true" "lets a server that has lost data vote"
  "^skipacl=(yes|true)" "lets any client delete a holder's znode"
}}
{{- if regexMatch $pattern $setting }}
{{- fail (printf "zookeeper.bundled.config.%s %s, so a lock could be held twice: remove it" $key $harm) }}
{{- end }}
{{- end }}
{{- end }}
{{- if and $config.dataLogDir (not (hasPrefix "/data/" (printf "%s/" (clean (toString $config.dataLogDir))))) }}
{{- fail "zookeeper.bundled.config.dataLogDir is outside /data, the servers' only volume, so a restart would lose commits: remove it" }}
{{- end }}
{{- end }}
