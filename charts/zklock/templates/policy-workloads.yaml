{{- /* Such a workload's pods show no sign of the mistake, and would all run their command. */}}
{{- $name := "zklock-workloads" }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {{- include "zklock.keptMetadata" $name | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules: {{- include "zklock.workloadRules" . | nindent 6 }}
  variables:
    # For the object and then any older version: whether only its own metadata has the annotation.
    - name: misplaced
      expression: >-
        [dyn(object), dyn(oldObject)].filter(each, each != null).map(each,
        [each, each.spec.?jobTemplate.orValue({})].exists(part,
        'zklock.dev/run' in part.?metadata.annotations.orValue({}) || 'zklock.dev/run' in part.?metadata.labels.orValue({}))
        && !('zklock.dev/run' in each.spec.?jobTemplate.spec.orValue(each.spec).template.?metadata.annotations.orValue({})))
  validations:
    # One that has the fault already must still take its controllers' updates.
    - expression: "!variables.misplaced[0] || variables.misplaced == [true, true]"
      message: >-
        zklock.dev/run is on the workload itself, so every pod would run its command without the lock: move it to the
        pod template's annotations, and have the label zklock.dev/lock in the pod template's labels
---
{{ include "zklock.binding" $name }}
