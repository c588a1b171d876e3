{{- if (.Values.portal).enabled }}
{{- $this := list $ "portal" }}
{{- $portal := .Values.portal }}
{{- $redis := .Values.gateway.redis }}
{{- $redisCa := and $redis.secretName $redis.caKey }}
{{- $files := dict "oidc-client-secret-file" $portal.secret.clientSecretKey "cookie-key-file" $portal.secret.cookieKey "notify-url-file" $portal.secret.notifyUrlKey "smtp-url-file" $portal.secret.smtpUrlKey -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "keygate.metadata" $this | nindent 2 }}
spec:
  replicas: {{ $portal.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "keygate.selector" $this | nindent 6 }}
  template:
    metadata:
      labels: {{ merge (include "keygate.labels" $this | fromYaml) $portal.podLabels | toJson }}
      annotations: {{ merge (dict "checksum/global-policies" (toJson .Values.globalPolicies | sha256sum)) $portal.podAnnotations | toJson }}
    spec:
      serviceAccountName: keygate-portal
      terminationGracePeriodSeconds: {{ add $portal.shutdownDelaySeconds 20 }}
      {{- include "keygate.pod" $this | nindent 6 }}
      containers:
        - {{ include "keygate.container" $this | indent 10 | trim }}
          args:
            - portal
            - --namespace={{ .Release.Namespace }}
            - --portal-namespace={{ $portal.namespace }}
            - --listen={{ .Values.listenAddress }}:8090
            - --admin-listen={{ .Values.listenAddress }}:9092
            - --public-url={{ required "portal.publicUrl: give the portal's address, like https://developers.example.com" $portal.publicUrl }}
            - --gateway-url={{ required "portal.gatewayUrl: give the gateway's address, like https://api.example.com" $portal.gatewayUrl }}
            - --oidc-issuer={{ required "portal.oidc.issuer: give your OpenID provider's URL" $portal.oidc.issuer }}
            - {{ printf "--oidc-client-id=%s" (required "portal.oidc.clientId: give the portal's name at your OpenID provider" $portal.oidc.clientId) | quote }}
            - {{ printf "--oidc-scopes=%s" (join " " $portal.oidc.scopes) | quote }}
            - {{ printf "--oidc-groups-claim=%s" $portal.oidc.groupsClaim | quote }}
            - {{ printf "--title=%s" $portal.title | quote }}
            - {{ printf "--accent=%s" $portal.accent | quote }}
            - --global-policies=/etc/keygate/policies/policies.yaml
            - --shutdown-delay={{ $portal.shutdownDelaySeconds }}s
            - --log-level={{ .Values.logLevel }}
            - --log-format={{ .Values.logFormat }}
            {{- range $flag, $key := $files }}
            {{- if $key }}
            - --{{ $flag }}=/etc/keygate/portal/{{ $flag }}
            {{- end }}
            {{- end }}
            {{- $optional := dict "oidc-discovery-url" $portal.oidc.discoveryUrl "oidc-id-claim" $portal.oidc.idClaim "notify-format" $portal.notifyFormat "contact" $portal.contact }}
            {{- range $flag, $value := $optional }}
            {{- if $value }}
            - {{ printf "--%s=%s" $flag $value | quote }}
            {{- end }}
            {{- end }}
            {{- if $portal.oidc.trustEmail }}
            - --oidc-trust-email
            {{- end }}
            {{- if $portal.secret.smtpUrlKey }}
            - {{ printf "--email-from=%s" (required "portal.emailFrom: give the sender of the portal's emails, like apis@example.com" $portal.emailFrom) | quote }}
            {{- end }}
            {{- with $portal.consoleUrl }}
            - --console-url={{ . }}
            {{- end }}
            {{- if $portal.logo.configMapName }}
            - --logo=/etc/keygate/logo/logo
            {{- end }}
            {{- if $redisCa }}
            - --redis-ca-file=/etc/keygate/redis/ca.crt
            {{- end }}
            {{- range .Values.watchNamespaces }}
            - --watch-namespace={{ . }}
            {{- end }}
            {{- range $portal.extraArgs }}
            - {{ quote . }}
            {{- end }}
          {{- if or $redis.secretName $portal.extraEnv }}
          env:
            {{- with $redis.secretName }}
            - name: KEYGATE_REDIS_URL
              valueFrom:
                secretKeyRef: {name: {{ quote . }}, key: {{ quote $redis.urlKey }}}
            {{- end }}
            {{- range $portal.extraEnv }}
            - {{ toJson . }}
            {{- end }}
          {{- end }}
          ports:
            - {name: http, containerPort: 8090}
            - {name: admin, containerPort: 9092}
          {{- include "keygate.probes" . | nindent 10 }}
          resources: {{ toJson $portal.resources }}
          volumeMounts:
            - {name: policies, mountPath: /etc/keygate/policies, readOnly: true}
            - {name: portal, mountPath: /etc/keygate/portal, readOnly: true}
            {{- if $portal.logo.configMapName }}
            - {name: logo, mountPath: /etc/keygate/logo, readOnly: true}
            {{- end }}
            {{- if $redisCa }}
            - {name: redis, mountPath: /etc/keygate/redis, readOnly: true}
            {{- end }}
      volumes:
        - name: policies
          configMap: {name: keygate-global-policies}
        - name: portal
          secret:
            secretName: {{ required "portal.secret.name: name a Secret with the OpenID client's secret" $portal.secret.name | quote }}
            items:
              {{- range $flag, $key := $files }}
              {{- if $key }}
              - {key: {{ quote $key }}, path: {{ $flag }}}
              {{- end }}
              {{- end }}
        {{- with $portal.logo.configMapName }}
        - name: logo
          configMap:
            name: {{ quote . }}
            items: [{key: {{ quote $portal.logo.key }}, path: logo}]
        {{- end }}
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
  {{- with $portal.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ $portal.service.type }}
  selector:
    {{- include "keygate.selector" $this | nindent 4 }}
  ports:
    - {name: http, port: {{ $portal.service.port }}, targetPort: http}
---
{{ include "keygate.disruptionBudget" $this }}
{{- if $portal.createNamespace }}
---
{{- /* Deleting it would delete every portal user's keys, so neither Helm, Argo CD nor Flux may. */}}
apiVersion: v1
kind: Namespace
metadata:
  name: {{ quote $portal.namespace }}
  labels:
    {{- include "keygate.labels" $this | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
{{- end }}
{{- end }}
