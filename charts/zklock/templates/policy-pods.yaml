{{- /* The API server runs this itself, so it holds where no webhook is left to inject a sidecar. */}}
{{- $name := "zklock-pods" }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {{- include "zklock.keptMetadata" $name | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE], scope: Namespaced}
  matchConditions:
    - name: asks-for-a-lock
      expression: >-
        ['zklock.dev/lock', 'zklock.dev/run'].exists(key,
        key in object.metadata.?labels.orValue({}) || key in object.metadata.?annotations.orValue({}))
  validations:
    - expression: >-
        object.spec.?initContainers.orValue([]).exists(each, each.name == 'zklock' && each.?restartPolicy.orValue('') == 'Always')
      messageExpression: >-
        'zklock.dev/lock' in object.metadata.?labels.orValue({})
        ? 'this pod has the label zklock.dev/lock but was given no sidecar, so it would work without its lock: install zklock, or remove the label and the annotation zklock.dev/run'
        : 'this pod asks for a lock but lacks the label zklock.dev/lock, so it would work without one: add that label to the pod, or to the pod template of its workload'
---
{{ include "zklock.binding" $name }}
