{{- $name := include "zklock.fullname" . }}
{{- $selector := include "zklock.operator.selector" . }}
{{- $external := .Values.zookeeper.external }}
{{- /* The Secrets to mount, by the variable that tells the operator where each is. */}}
{{- $secrets := dict
  "ZKLOCK_CREDENTIALS" $external.credentialsSecret
  "ZKLOCK_SIDECAR_CREDENTIALS" ($external.sidecarCredentialsSecret | default $external.credentialsSecret)
  "ZKLOCK_WEBHOOK_CERT_DIR" (ternary (printf "%s-cert-manager" $name) "" .Values.webhook.certManager) }}
{{- $env := dict
  "ZKLOCK_NAME" $name
  "ZKLOCK_SERVERS" (include "zklock.zookeeper.servers" .)
  "ZKLOCK_INTEROP_PREFIXES" (toJson .Values.interop.prefixes)
  "ZKLOCK_LOG_FORMAT" .Values.operator.logFormat
  "ZKLOCK_LOG_LEVEL" .Values.operator.logLevel
  "ZKLOCK_SIDECAR_IMAGE" (include "zklock.image" (list . "zklock"))
  "ZKLOCK_SIDECAR_PULL_POLICY" .Values.image.pullPolicy
  "ZKLOCK_SIDECAR_PULL_SECRETS" (join "," .Values.image.pullSecrets)
  "ZKLOCK_SIDECAR_PORT" (toString .Values.sidecar.port)
  "ZKLOCK_SIDECAR_RESOURCES" (toJson .Values.sidecar.resources) }}
{{- $volumes := list }}
{{- $mounts := list }}
{{- range $variable, $secret := $secrets }}
{{- if $secret }}
{{- $volume := $variable | trimPrefix "ZKLOCK_" | lower | replace "_" "-" }}
{{- $path := printf "/etc/zklock/%s" $volume }}
{{- $_ := set $env $variable $path }}
{{- $volumes = append $volumes (dict "name" $volume "secret" (dict "secretName" $secret)) }}
{{- $mounts = append $mounts (dict "name" $volume "mountPath" $path "readOnly" true) }}
{{- end }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "zklock.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  # The Service reaches a replica a moment after it is ready, and `helm --wait` should not return before that.
  minReadySeconds: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- $selector | nindent 8 }}
      {{- with .Values.operator.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ $name }}
      # A Service named zklock would add ZKLOCK_ variables of its own.
      enableServiceLinks: false
      {{- include "zklock.pullSecrets" . | nindent 6 }}
      {{- include "zklock.placement" .Values.operator | nindent 6 }}
      {{- include "zklock.spread" $selector | nindent 6 }}
      containers:
        - name: operator
          image: {{ include "zklock.image" (list . "zklock-operator") | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [run]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            {{- range $variable, $value := $env }}
            {{- if $value }}
            - name: {{ $variable }}
              value: {{ $value | replace "$" "$$" | quote }}
            {{- end }}
            {{- end }}
          ports:
            - {name: webhook, containerPort: 9443}
            - {name: metrics, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          resources: {{ toJson .Values.operator.resources }}
          {{- include "zklock.restricted" . | nindent 10 }}
          {{- with $mounts }}
          volumeMounts: {{- toYaml . | nindent 12 }}
          {{- end }}
      {{- with $volumes }}
      volumes: {{- toYaml . | nindent 8 }}
      {{- end }}
