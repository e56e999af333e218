{{- /*
Kubernetes begins a rollout even while a server is away, which costs the quorum. So the pod template may not change while
exactly two servers are Ready: with fewer there is no quorum to lose. The exception is a rollout that is stuck at its first
pod, since the next rollout begins with that same pod. To insist is to name the StatefulSet's generation, which the change
then uses up.

The policy refuses any client. The chart asks the same before Helm has changed anything, and before the policy is installed.
*/}}
{{- define "zklock.zookeeper.refuseRestart" }}
{{- $root := first . }}
{{- $running := lookup "apps/v1" "StatefulSet" $root.Release.Namespace (include "zklock.zookeeper.name" $root) }}
{{- $status := dig "status" (dict) $running }}
{{- $generation := dig "metadata" "generation" 0 $running | int64 }}
{{- $restarts := ne (dig "metadata" "annotations" "checksum/template" "" $running) (last .) }}
{{- $stuck := and (eq (int $status.currentReplicas) 2) (ne (toString $status.currentRevision) (toString $status.updateRevision)) }}
{{- $insisted := eq (int64 $root.Values.zookeeper.bundled.restartAnyway) $generation }}
{{- if and $restarts (eq (int $status.readyReplicas) 2) (not $stuck) (not $insisted) }}
{{- fail (printf "one ZooKeeper server is not ready, and this upgrade would restart another, which costs the quorum and every lock. Bring that server back first, or insist for this one upgrade with --set zookeeper.bundled.restartAnyway=%d" $generation) }}
{{- end }}
{{- end }}

{{- if not .Values.zookeeper.external.servers }}
{{- $name := include "zklock.zookeeper.name" . }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "zklock.labels" . | nindent 4 }}
spec:
  matchConstraints:
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: {{ .Release.Namespace | quote }}}
    resourceRules:
      - {apiGroups: [apps], apiVersions: [v1], resources: [statefulsets], resourceNames: [{{ $name }}], operations: [UPDATE]}
  variables:
    - name: stuck
      expression: >-
        oldObject.status.?currentReplicas.orValue(0) == 2 && oldObject.status.currentRevision != oldObject.status.updateRevision
    - name: insistence
      expression: "'zklock.dev/restart-anyway-' + string(oldObject.metadata.generation)"
  validations:
    - expression: >-
        object.spec.template == oldObject.spec.template || oldObject.status.?readyReplicas.orValue(0) != 2 || variables.stuck ||
        [object, oldObject].exists(each, has(each.metadata.annotations) && variables.insistence in each.metadata.annotations)
      messageExpression: >-
        'one ZooKeeper server is not ready, and this change would restart another, which costs the quorum and every lock.
        Bring that server back first, or insist for this one change with: kubectl annotate statefulset {{ $name }}
        --namespace {{ .Release.Namespace }} ' + variables.insistence + '=true'
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "zklock.labels" . | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
{{- end }}
