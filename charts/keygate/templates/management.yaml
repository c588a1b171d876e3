{{- if (.Values.management).enabled }}
{{- $this := list $ "management" }}
{{- $management := .Values.management }}
{{- $redis := .Values.gateway.redis }}
{{- $redisCa := and $redis.secretName $redis.caKey -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "keygate.metadata" $this | nindent 2 }}
spec:
  replicas: {{ $management.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "keygate.selector" $this | nindent 6 }}
  template:
    metadata:
      labels: {{ merge (include "keygate.labels" $this | fromYaml) $management.podLabels | toJson }}
      {{- with $management.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: keygate-management
      terminationGracePeriodSeconds: {{ add $management.shutdownDelaySeconds 25 }}
      {{- include "keygate.pod" $this | nindent 6 }}
      containers:
        - {{ include "keygate.container" $this | indent 10 | trim }}
          args:
            - management
            - --namespace={{ .Release.Namespace }}
            - --listen={{ .Values.listenAddress }}:8443
            - --admin-listen={{ .Values.listenAddress }}:9093
            - --tls-cert=/etc/keygate/tls/tls.crt
            - --tls-key=/etc/keygate/tls/tls.key
            - --timeout={{ $management.timeoutSeconds }}s
            - --shutdown-delay={{ $management.shutdownDelaySeconds }}s
            - --log-level={{ .Values.logLevel }}
            - --log-format={{ .Values.logFormat }}
            {{- if $redisCa }}
            - --redis-ca-file=/etc/keygate/redis/ca.crt
            {{- end }}
            {{- range include "keygate.management.namespaces" . | fromJsonArray }}
            - --watch-namespace={{ . }}
            {{- end }}
            {{- range $management.extraArgs }}
            - {{ quote . }}
            {{- end }}
          {{- if or $redis.secretName $management.extraEnv }}
          env:
            {{- with $redis.secretName }}
            - name: KEYGATE_REDIS_URL
              valueFrom:
                secretKeyRef: {name: {{ quote . }}, key: {{ quote $redis.urlKey }}}
            {{- end }}
            {{- range $management.extraEnv }}
            - {{ toJson . }}
            {{- end }}
          {{- end }}
          ports:
            - {name: https, containerPort: 8443}
            - {name: admin, containerPort: 9093}
          {{- include "keygate.probes" . | nindent 10 }}
          resources: {{ toJson $management.resources }}
          volumeMounts:
            - {name: tls, mountPath: /etc/keygate/tls, readOnly: true}
            {{- if $redisCa }}
            - {name: redis, mountPath: /etc/keygate/redis, readOnly: true}
            {{- end }}
      volumes:
        - name: tls
          secret:
            secretName: {{ required "management.tls.secretName: name a kubernetes.io/tls Secret; Azure's SDKs refuse plain HTTP" $management.tls.secretName | quote }}
        {{- if $redisCa }}
        - name: redis
          secret:
            secretName: {{ quote $redis.secretName }}
            items: [{key: {{ quote $redis.caKey }}, path: ca.crt}]
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "keygate.metadata" $this | nindent 2 }}
  {{- with $management.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ $management.service.type }}
  selector:
    {{- include "keygate.selector" $this | nindent 4 }}
  ports:
    - {name: https, port: {{ $management.service.port }}, targetPort: https}
---
{{ include "keygate.disruptionBudget" $this }}
{{- end }}
