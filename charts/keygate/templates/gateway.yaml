{{- $this := list $ "gateway" }}
{{- $gateway := .Values.gateway }}
{{- $redisCa := and $gateway.redis.secretName $gateway.redis.caKey }}
{{- $usage := $gateway.usage | default dict }}
{{- $authz := ($gateway.authz).enabled }}
{{- $tracing := .Values.tracing | default dict }}
{{- $recordsUsage := or $usage.record (.Values.portal).enabled (.Values.management).enabled }}
{{- $memoryShares := include "keygate.memoryShares" $gateway | fromJson -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "keygate.metadata" $this | nindent 2 }}
spec:
  {{- if not $gateway.autoscaling.enabled }}
  replicas: {{ $gateway.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "keygate.selector" $this | nindent 6 }}
  template:
    metadata:
      labels: {{ merge (include "keygate.labels" $this | fromYaml) $gateway.podLabels | toJson }}
      {{- with $gateway.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: keygate-gateway
      terminationGracePeriodSeconds: {{ add $gateway.shutdownDelaySeconds $gateway.drainTimeoutSeconds (or $recordsUsage $usage.eventsUrl | empty | ternary 5 10) }}
      {{- include "keygate.pod" $this | nindent 6 }}
      containers:
        - {{ include "keygate.container" $this | indent 10 | trim }}
          args:
            - gateway
            - --namespace={{ .Release.Namespace }}
            - --listen={{ .Values.listenAddress }}:8080
            - --admin-listen={{ .Values.listenAddress }}:9090
            - --workers={{ $gateway.workers }}
            - --access-log={{ ternary "on" "off" $gateway.accessLog }}
            - --shutdown-delay={{ $gateway.shutdownDelaySeconds }}s
            - --drain-timeout={{ $gateway.drainTimeoutSeconds }}s
            - --log-level={{ .Values.logLevel }}
            - --log-format={{ .Values.logFormat }}
            {{- range $gateway.trustedProxies }}
            - {{ printf "--trusted-proxy=%s" . | quote }}
            {{- end }}
            {{- range $gateway.extraDenyRanges }}
            - {{ printf "--extra-deny-range=%s" . | quote }}
            {{- end }}
            {{- if $recordsUsage }}
            - --usage=on
            {{- end }}
            {{- with $usage.eventsUrl }}
            - {{ printf "--usage-events-url=%s" . | quote }}
            {{- end }}
            {{- if $usage.tokenSecretName }}
            - --usage-events-token-file=/etc/keygate/usage/token
            {{- end }}
            {{- with $gateway.maxStaleness }}
            - --max-staleness={{ . }}
            {{- end }}
            {{- if $gateway.tls.secretName }}
            - --tls-listen={{ .Values.listenAddress }}:8443
            - --tls-cert=/etc/keygate/tls/tls.crt
            - --tls-key=/etc/keygate/tls/tls.key
            {{- end }}
            {{- if $gateway.tls.clientCertificates }}
            - --tls-client-certificates
            {{- end }}
            {{- if $gateway.clientCertHeader }}
            - --client-cert-header
            {{- end }}
            {{- if $authz }}
            - --authz-listen={{ .Values.listenAddress }}:9191
            {{- end }}
            {{- if $gateway.redis.secretName }}
            - --redis-fallback={{ $gateway.redis.fallback }}
            {{- end }}
            {{- if $redisCa }}
            - --redis-ca-file=/etc/keygate/redis/ca.crt
            {{- end }}
            {{- range $gateway.extraArgs }}
            - {{ quote . }}
            {{- end }}
          {{- if or $memoryShares $gateway.redis.secretName $tracing.endpoint $gateway.extraEnv }}
          env:
            {{- range $name, $mib := $memoryShares }}
            - {name: {{ $name }}, value: {{ int $mib | quote }}}
            {{- end }}
            {{- with $gateway.redis.secretName }}
            - name: KEYGATE_REDIS_URL
              valueFrom:
                secretKeyRef: {name: {{ quote . }}, key: {{ quote $gateway.redis.urlKey }}}
            {{- end }}
            {{- if $tracing.endpoint }}
            - {name: OTEL_EXPORTER_OTLP_ENDPOINT, value: {{ quote $tracing.endpoint }}}
            - {name: OTEL_SERVICE_NAME, value: {{ $tracing.serviceName | default "keygate" | quote }}}
            - {name: OTEL_TRACES_SAMPLER, value: parentbased_traceidratio}
            - {name: OTEL_TRACES_SAMPLER_ARG, value: {{ hasKey $tracing "sampleRatio" | ternary $tracing.sampleRatio 0.01 | quote }}}
            {{- with $tracing.headersSecretName }}
            - name: OTEL_EXPORTER_OTLP_HEADERS
              valueFrom:
                secretKeyRef: {name: {{ quote . }}, key: {{ $tracing.headersKey | default "headers" | quote }}}
            {{- end }}
            {{- end }}
            {{- range $gateway.extraEnv }}
            - {{ toJson . }}
            {{- end }}
          {{- end }}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9090}
            {{- if $gateway.tls.secretName }}
            - {name: https, containerPort: 8443}
            {{- end }}
            {{- if $authz }}
            - {name: authz, containerPort: 9191}
            {{- end }}
          {{- include "keygate.probes" . | nindent 10 }}
          resources: {{ toJson $gateway.resources }}
      {{- if or $gateway.tls.secretName $redisCa $usage.tokenSecretName }}
          volumeMounts:
            {{- if $usage.tokenSecretName }}
            - {name: usage, mountPath: /etc/keygate/usage, readOnly: true}
            {{- end }}
            {{- if $gateway.tls.secretName }}
            - {name: tls, mountPath: /etc/keygate/tls, readOnly: true}
            {{- end }}
            {{- if $redisCa }}
            - {name: redis, mountPath: /etc/keygate/redis, readOnly: true}
            {{- end }}
      volumes:
        {{- with $usage.tokenSecretName }}
        - name: usage
          secret:
            secretName: {{ quote . }}
            items: [{key: {{ $usage.tokenKey | default "token" | quote }}, path: token}]
        {{- end }}
        {{- with $gateway.tls.secretName }}
        - name: tls
          secret: {secretName: {{ quote . }}}
        {{- end }}
        {{- if $redisCa }}
        - name: redis
          secret:
            secretName: {{ quote $gateway.redis.secretName }}
            items: [{key: {{ quote $gateway.redis.caKey }}, path: ca.crt}]
        {{- end }}
      {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "keygate.metadata" $this | nindent 2 }}
  {{- with $gateway.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ $gateway.service.type }}
  {{- with $gateway.service.externalTrafficPolicy }}
  externalTrafficPolicy: {{ . }}
  {{- end }}
  selector:
    {{- include "keygate.selector" $this | nindent 4 }}
  ports:
    - {name: http, port: {{ $gateway.service.port }}, targetPort: http}
    {{- if $gateway.tls.secretName }}
    - {name: https, port: {{ $gateway.tls.port }}, targetPort: https}
    {{- end }}
{{- if $authz }}
---
# Apart from the gateway's Service, which may be public.
apiVersion: v1
kind: Service
metadata:
  {{- include "keygate.metadata" (list $ "authz") | nindent 2 }}
spec:
  selector:
    {{- include "keygate.selector" $this | nindent 4 }}
  ports:
    - {name: authz, port: 9191, targetPort: authz}
{{- end }}
---
{{ include "keygate.disruptionBudget" $this }}
{{- if $gateway.autoscaling.enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  {{- include "keygate.metadata" $this | nindent 2 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: keygate-gateway}
  minReplicas: {{ $gateway.replicas }}
  maxReplicas: {{ $gateway.autoscaling.maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          averageUtilization: {{ $gateway.autoscaling.targetCPUUtilizationPercentage }}
{{- end }}
