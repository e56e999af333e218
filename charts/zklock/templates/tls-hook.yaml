{{- /*
Keeps an upgrade that changes zookeeper.bundled.tls from returning before the operator has carried the change out. It
only watches. `lookup` finds nothing under `helm template`, which keeps it out of rendered manifests.

Someone who upgrades from another version may not have asked for the change, and so may have left Helm's timeout at five
minutes. The Job then ends well before that, so that the release neither fails nor is rolled back half-way.
*/}}
{{- $mode := include "zklock.tls.mode" . }}
{{- $servers := include "zklock.zookeeper.name" . }}
{{- $running := lookup "apps/v1" "StatefulSet" .Release.Namespace $servers }}
{{- if and (not .Values.zookeeper.external.servers) $running }}
{{- $secret := lookup "v1" "Secret" .Release.Namespace (include "zklock.tls.name" .) }}
{{- $current := dig "metadata" "annotations" "zklock.dev/tls" "off" $secret }}
{{- if ne $mode $current }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "zklock.fullname" . }}-wait-for-tls
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "zklock.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: post-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  # Helm leaves the Job behind when it stops waiting.
  activeDeadlineSeconds: 7200
  ttlSecondsAfterFinished: 600
  template:
    metadata:
      labels: {{- include "zklock.pod.labels" (list . .Values.operator "app.kubernetes.io/component: wait-for-tls") | nindent 8 }}
    spec:
      serviceAccountName: {{ include "zklock.fullname" . }}
      restartPolicy: OnFailure
      enableServiceLinks: false
      {{- include "zklock.pullSecrets" . | nindent 6 }}
      {{- include "zklock.placement" .Values.operator | nindent 6 }}
      {{- with (.Values.operator.affinity).nodeAffinity }}
      affinity: {nodeAffinity: {{ toJson . }}}
      {{- end }}
      containers:
        - name: wait
          image: {{ include "zklock.image" (list . "zklock-operator") | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - wait-for-tls
            - {{ quote $mode }}
            - --bundled-name={{ $servers }}
            - --namespace={{ .Release.Namespace }}
            {{- if ne (dig "metadata" "labels" "app.kubernetes.io/version" "" $running) .Chart.AppVersion }}
            - --at-most=4m
            {{- end }}
          resources: {{ toJson .Values.operator.resources }}
          {{- include "zklock.restricted" . | nindent 10 }}
{{- end }}
{{- end }}
