{{- /* A template, because Helm never upgrades crds/. It is kept on uninstall, since deleting it deletes every lock. */}}
{{- $crd := .Files.Get "files/distributedlocks.yaml" | fromYaml }}
{{- $metadata := dict "labels" (include "zklock.labels" . | fromYaml) "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{ merge $crd (dict "metadata" $metadata) | toYaml }}
