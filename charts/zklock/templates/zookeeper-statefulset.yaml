{{- if not .Values.zookeeper.external.servers }}
{{- $values := .Values.zookeeper.bundled }}
{{- $selector := include "zklock.zookeeper.selector" . }}
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "zklock.zookeeper.metadata" . | nindent 2 }}
spec:
  replicas: 3
  serviceName: {{ include "zklock.zookeeper.name" . }}
  # No server is ready without another.
  podManagementPolicy: Parallel
  # Lets holders reconnect and renew before the next server restarts.
  minReadySeconds: 10
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- $selector | nindent 8 }}
      annotations:
        checksum/config: {{ include "zklock.zookeeper.files" . | sha256sum }}
        {{- with $values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
      {{- include "zklock.pullSecrets" . | nindent 6 }}
      {{- include "zklock.placement" $values | nindent 6 }}
      {{- include "zklock.spread" $selector | nindent 6 }}
      containers:
        - name: zookeeper
          image: {{ quote $values.image }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command:
            - java
            {{- range $values.jvmOptions }}
            - {{ quote . }}
            {{- end }}
            - -XX:+ExitOnOutOfMemoryError
            - -Djava.security.properties=/config/java.security
            - -Dlogback.configurationFile=/config/logback.xml
            - --class-path=lib/*
            - org.apache.zookeeper.server.quorum.QuorumPeerMain
            - /config/zoo.cfg
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: client, containerPort: 2181}
            - {name: quorum, containerPort: 2888}
            - {name: election, containerPort: 3888}
          # Only a member of a quorum grants a session, so a rolling update waits for each server to rejoin. Each try
          # starts a JVM, which is too dear to repeat as a readiness probe.
          startupProbe:
            exec:
              command: [java, -Xmx32m, -XX:+UseSerialGC, -XX:TieredStopAtLevel=1, -cp, lib/*,
                org.apache.zookeeper.ZooKeeperMain, -server, "127.0.0.1:2181", -waitforconnection, sync, /]
            periodSeconds: 2
            timeoutSeconds: 60
            failureThreshold: 60
          resources: {{ toJson $values.resources }}
          {{- include "zklock.restricted" . | nindent 10 }}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /config}
            - {name: config, mountPath: /data/myid, subPathExpr: myid-$(POD_NAME)}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: {{ include "zklock.zookeeper.name" . }}}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $values.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote $values.storage.size }}}
{{- end }}
