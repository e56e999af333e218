{{- $name := include "zklock.fullname" . }}
{{- $selector := include "zklock.operator.selector" . }}
{{- $external := .Values.zookeeper.external }}
{{- /* Null turns look-ups off, as an empty list does. */}}
{{- $registries := (.Values.entrypoints).registries | default list }}
{{- /* The Secrets to mount, by the variable that tells the operator where each is. */}}
{{- $secrets := dict
  "ZKLOCK_CREDENTIALS" $external.credentialsSecret
  "ZKLOCK_SIDECAR_CREDENTIALS" $external.sidecarCredentialsSecret
  "ZKLOCK_WEBHOOK_CERT_DIR" (ternary (printf "%s-webhook-cert-manager" $name) "" .Values.webhook.certManager) }}
{{- $webhookPort := int .Values.operator.ports.webhook }}
{{- $metricsPort := int .Values.operator.ports.metrics }}
{{- if eq $webhookPort $metricsPort }}
{{- fail (printf "operator.ports.webhook and operator.ports.metrics are both %d: change one" $webhookPort) }}
{{- end }}
{{- $hostNetwork := .Values.operator.hostNetwork }}
{{- $env := dict
  "ZKLOCK_NAME" $name
  "ZKLOCK_LISTEN" (printf ":%d" $metricsPort)
  "ZKLOCK_WEBHOOK_LISTEN" (printf ":%d" $webhookPort)
  "ZKLOCK_REPLICA_SELECTOR" ($selector | replace ": " "=" | replace "\"" "" | replace "\n" ",")
  "ZKLOCK_SERVERS" (include "zklock.zookeeper.servers" .)
  "ZKLOCK_INTEROP_PREFIXES" (toJson .Values.interop.prefixes)
  "ZKLOCK_REGISTRIES" (toJson $registries)
  "ZKLOCK_LOG_FORMAT" .Values.operator.logFormat
  "ZKLOCK_LOG_LEVEL" .Values.operator.logLevel
  "ZKLOCK_SIDECAR_IMAGE" (include "zklock.image" (list . "zklock"))
  "ZKLOCK_SIDECAR_PULL_POLICY" .Values.image.pullPolicy
  "ZKLOCK_SIDECAR_PULL_SECRETS" (join "," .Values.image.pullSecrets)
  "ZKLOCK_SIDECAR_PORT" (toString .Values.sidecar.port)
  "ZKLOCK_SIDECAR_RESOURCES" (toJson .Values.sidecar.resources) }}
{{- $env = merge $env (include "zklock.tls.operatorEnv" . | fromYaml) }}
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
{{- $hosts := list }}
{{- $registrySecrets := list }}
{{- range $registries }}
{{- if has (lower .host) $hosts }}
{{- fail (printf "entrypoints.registries lists %s twice: keep one entry" .host) }}
{{- end }}
{{- $hosts = append $hosts (lower .host) }}
{{- $registrySecrets = append $registrySecrets .secret }}
{{- end }}
{{- /* Optional, so that a missing one fails its registry's look-ups and not the whole operator. */}}
{{- range $index, $secret := $registrySecrets | compact | uniq }}
{{- $volume := printf "registry-%d" $index }}
{{- $volumes = append $volumes (dict "name" $volume "secret" (dict "secretName" $secret "optional" true)) }}
{{- $mounts = append $mounts (dict "name" $volume "mountPath" (printf "/etc/zklock/registries/%s" $secret) "readOnly" true) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "zklock.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  # The Service reaches a replica a moment after it is ready, and `helm --wait` should not return before that.
  minReadySeconds: 2
  strategy:
    {{- if $hostNetwork }}
    # A node has room for one replica's ports, and there may be no spare node.
    rollingUpdate: {maxUnavailable: 1, maxSurge: 0}
    {{- else }}
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
    {{- end }}
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- include "zklock.pod.labels" (list . .Values.operator $selector) | nindent 8 }}
      {{- with .Values.operator.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ $name }}
      # A Service named zklock would add ZKLOCK_ variables of its own.
      enableServiceLinks: false
      {{- if $hostNetwork }}
      hostNetwork: true
      {{- end }}
      dnsPolicy: {{ .Values.operator.dnsPolicy | default (ternary "ClusterFirst" "ClusterFirstWithHostNet" (not $hostNetwork)) }}
      {{- include "zklock.pullSecrets" . | nindent 6 }}
      {{- include "zklock.pod.scheduling" (list .Values.operator $selector) | nindent 6 }}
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
            - {name: webhook, containerPort: {{ $webhookPort }}}
            - {name: metrics, containerPort: {{ $metricsPort }}}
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
