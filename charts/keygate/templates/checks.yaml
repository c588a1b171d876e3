{{- /* What values.schema.json cannot say. This renders nothing. */}}

{{- /* Takes (list SCHEMA VALUE PATH), and checks field names, choices and durations against a CRD's schema. */}}
{{- define "keygate.conform" }}
  {{- $schema := index . 0 }}{{ $value := index . 1 }}{{ $path := index . 2 }}
  {{- if or $schema.additionalProperties (get $schema "x-kubernetes-preserve-unknown-fields") }}
  {{- else if kindIs "map" $value }}
    {{- $known := $schema.properties | default dict }}
    {{- range $name, $field := $value }}
      {{- if not (hasKey $known $name) }}
        {{- fail (printf "%s.%s: unknown field; the fields here are %s" $path $name (keys $known | sortAlpha | join ", ")) }}
      {{- end }}
      {{- include "keygate.conform" (list (get $known $name) $field (printf "%s.%s" $path $name)) }}
    {{- end }}
    {{- range $schema.required }}
      {{- if not (hasKey $value .) }}{{ fail (printf "%s.%s: it is required; add it" $path .) }}{{ end }}
    {{- end }}
  {{- else if kindIs "slice" $value }}
    {{- range $at, $item := $value }}
      {{- include "keygate.conform" (list ($schema.items | default dict) $item (printf "%s[%d]" $path $at)) }}
    {{- end }}
  {{- else if and $schema.enum (not (has $value $schema.enum)) }}
    {{- fail (printf "%s: write one of %s" $path (join ", " $schema.enum)) }}
  {{- else if and (not (kindIs "invalid" $value)) (contains "write a duration" (toJson (get $schema "x-kubernetes-validations"))) }}
    {{- if not (regexMatch $schema.pattern (toString $value)) }}
      {{- fail (printf "%s: write a duration like 90s, 15m, 1h30m or 30d" $path) }}
    {{- end }}
  {{- end }}
{{- end }}

{{- $product := (first (.Files.Get "definitions/products.yaml" | fromYaml).spec.versions).schema.openAPIV3Schema }}
{{- $policies := $product.properties.spec.properties.policies }}
{{- include "keygate.conform" (list $policies .Values.globalPolicies "globalPolicies") }}
{{- /* What a Product may not have, the global policies may not have either. */}}
{{- range $list, $items := .Values.globalPolicies }}
  {{- range $rule := get (get $policies.properties $list).items "x-kubernetes-validations" }}
    {{- range $at, $item := $items }}
      {{- range keys $item }}
        {{- if eq $rule.message (printf "move %s to an Api or an operation" .) }}
          {{- fail (printf "globalPolicies.%s[%d].%s: move this policy to an Api or an operation" $list $at .) }}
        {{- end }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}

{{- range $at, $item := .Values.globalPolicies.inbound }}
  {{- range $kind, $limit := pick $item "rateLimit" "quota" }}
    {{- if ne (len (pick ($limit | default dict) "calls" "bytes" "tokens")) 1 }}
      {{- fail (printf "globalPolicies.inbound[%d].%s.calls: give exactly one of calls, bytes and tokens" $at $kind) }}
    {{- end }}
  {{- end }}
  {{- if ($item.checkHeader).valuesFrom }}
    {{- fail (printf "globalPolicies.inbound[%d].checkHeader.valuesFrom: move this policy to an Api or a Product" $at) }}
  {{- end }}
{{- end }}

{{- range .Values.operator.federatedAudiences }}
  {{- if contains "kubernetes.default" . }}
    {{- fail (printf "operator.federatedAudiences: the API server accepts tokens for %s; list only audiences of token endpoints" .) }}
  {{- end }}
{{- end }}

{{- $gateway := .Values.gateway }}
{{- if and $gateway.service.externalTrafficPolicy (eq $gateway.service.type "ClusterIP") }}
  {{- fail "gateway.service.externalTrafficPolicy: set the type to NodePort or LoadBalancer, or remove this" }}
{{- end }}
{{- if and $gateway.autoscaling.enabled (lt (int $gateway.autoscaling.maxReplicas) (int $gateway.replicas)) }}
  {{- fail "gateway.autoscaling.maxReplicas: make it at least gateway.replicas" }}
{{- end }}
{{- if and ($gateway.usage).record (not $gateway.redis.secretName) }}
  {{- fail "gateway.usage.record: usage is kept in Redis; set gateway.redis.secretName too" }}
{{- end }}
{{- if and ($gateway.usage).tokenSecretName (not $gateway.usage.eventsUrl) }}
  {{- fail "gateway.usage.tokenSecretName: set gateway.usage.eventsUrl too, or remove this" }}
{{- end }}
{{- if and $gateway.tls.clientCertificates (not $gateway.tls.secretName) }}
  {{- fail "gateway.tls.clientCertificates: set gateway.tls.secretName too" }}
{{- end }}
{{- if and $gateway.clientCertHeader (not $gateway.trustedProxies) }}
  {{- fail "gateway.clientCertHeader: name the proxy in gateway.trustedProxies too" }}
{{- end }}
{{- if and ($gateway.authz).enabled (not $gateway.authz.clients) }}
  {{- fail "gateway.authz.clients: name the pods that may ask, as a NetworkPolicy's peers" }}
{{- end }}
{{- if (.Values.portal).enabled }}
  {{- $portal := .Values.portal }}
  {{- if has $portal.namespace (append .Values.adminNamespaces .Release.Namespace) }}
    {{- fail "portal.namespace: that is an admin namespace; give the portal its own" }}
  {{- end }}
  {{- if and (or $portal.ingress.enabled $portal.httpRoute.enabled) (regexMatch "^[0-9.]+$|:" (urlParse $portal.publicUrl).hostname) }}
    {{- fail "portal.publicUrl: an Ingress or an HTTPRoute needs a host name; write one in place of the address" }}
  {{- end }}
  {{- if not (or $portal.secret.clientSecretKey $portal.secret.cookieKey) }}
    {{- fail "portal.secret.cookieKey: with no client secret, name an entry with random bytes that seal cookies" }}
  {{- end }}
{{- end }}
