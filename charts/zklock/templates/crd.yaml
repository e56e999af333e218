{{- /*
A template, because Helm never upgrades crds/. It is kept on uninstall, since deleting it deletes every lock, and so it
has no label that belongs to one release.
*/}}
{{- $crd := .Files.Get "files/distributedlocks.yaml" | fromYaml }}
{{- $metadata := dict "labels" (dict "app.kubernetes.io/name" "zklock") "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{ merge $crd (dict "metadata" $metadata) | toYaml }}
