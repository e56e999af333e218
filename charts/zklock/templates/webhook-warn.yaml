apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata: {{- include "zklock.webhook.metadata" . | nindent 2 }}
webhooks:
  - name: warn.zklock.dev
    {{- include "zklock.webhook.client" (list . "/warn") | nindent 4 }}
    rules: {{- include "zklock.workloadRules" . | nindent 6 }}
    # It only warns, so it never blocks an apply.
    failurePolicy: Ignore
    # An objectSelector cannot see the pod template's labels.
    matchConditions:
      - name: mentions-zklock
        expression: >-
          [object, object.spec.?jobTemplate.orValue({}), object.spec.?jobTemplate.spec.orValue(object.spec).template]
          .exists(part, ['zklock.dev/lock', 'zklock.dev/run'].exists(key,
          key in part.?metadata.labels.orValue({}) || key in part.?metadata.annotations.orValue({})))
    sideEffects: None
    timeoutSeconds: 2
