{{/*
Takes a name. For what stays after an uninstall or a prune, and so has no label that belongs to one release.
*/}}
{{- define "zklock.keptMetadata" -}}
name: {{ . }}
labels:
  app.kubernetes.io/name: zklock
annotations:
  helm.sh/resource-policy: keep
  argocd.argoproj.io/sync-options: Prune=false,Delete=false
  kustomize.toolkit.fluxcd.io/prune: disabled
{{- end }}

{{/* Takes the name of a ValidatingAdmissionPolicy, and puts it in force. */}}
{{- define "zklock.binding" -}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {{- include "zklock.keptMetadata" . | nindent 2 }}
spec:
  policyName: {{ . }}
  validationActions: [Deny]
{{- end }}

{{- define "zklock.workloadRules" -}}
- apiGroups: [apps]
  apiVersions: [v1]
  resources: [deployments, statefulsets, daemonsets]
  operations: [CREATE, UPDATE]
  scope: Namespaced
- apiGroups: [batch]
  apiVersions: [v1]
  resources: [jobs, cronjobs]
  operations: [CREATE, UPDATE]
  scope: Namespaced
{{- end }}
