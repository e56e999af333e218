{{- /* A template, because Helm never upgrades crds/. It is kept, since deleting it deletes every lock. */}}
{{- $crd := .Files.Get "files/distributedlocks.yaml" | fromYaml }}
{{- $metadata := include "zklock.keptMetadata" $crd.metadata.name | fromYaml }}
{{ merge $crd (dict "metadata" $metadata) | toYaml }}
