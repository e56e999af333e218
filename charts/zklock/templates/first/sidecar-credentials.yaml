{{- /* Sidecars get only ca.crt from the operator's Secret. `lookup` finds nothing under `helm template`. */}}
{{- $external := .Values.zookeeper.external }}
{{- if and $external.servers $external.credentialsSecret (not $external.sidecarCredentialsSecret) }}
{{- $files := (lookup "v1" "Secret" .Release.Namespace $external.credentialsSecret).data | default dict }}
{{- $cure := "put credentials for the sidecars in a second Secret, and name it in zookeeper.external.sidecarCredentialsSecret. If they need none, name an empty Secret" }}
{{- if hasKey $files "tls.crt" }}
{{- fail (printf "the operator has a client certificate for ZooKeeper, and the sidecars would have none: %s" $cure) }}
{{- end }}
{{- if pick $files "digest" "sasl-username" }}
{{- range lookup "apps/v1" "Deployment" .Release.Namespace (include "zklock.fullname" .) | dig "spec" "template" "spec" "volumes" list }}
{{- if eq .name "sidecar-credentials" }}
{{- fail (printf "the sidecars have credentials for ZooKeeper, which this upgrade would take away: %s" $cure) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
