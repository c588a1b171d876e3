{{- $policy := .Values.networkPolicy }}
{{- $authz := .Values.gateway.authz | default dict }}
{{- $components := list "operator" "gateway" ((.Values.portal).enabled | default false | ternary "portal" "") ((.Values.management).enabled | default false | ternary "management" "") | compact }}
{{- if not $policy.enabled }}
  {{- /* The authz port believes what it is told, so it is guarded even then. The other ports stay open. */}}
  {{- $policy = dict }}
  {{- $components = $authz.enabled | default false | ternary (list "gateway") list }}
{{- end }}
{{- range $component := $components }}
{{- $isGateway := eq $component "gateway" }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "keygate.metadata" (list $ $component) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "keygate.selector" (list $ $component) | nindent 6 }}
  ingress:
    - ports: [{port: admin, protocol: TCP}]
      {{- with $policy.monitoring }}
      from: {{ toJson . }}
      {{- end }}
    {{- if ne $component "operator" }}
    - ports: [{port: http, protocol: TCP}, {port: https, protocol: TCP}]
      {{- with eq $component "management" | ternary $policy.managementClients $policy.clients }}
      from: {{ toJson . }}
      {{- end }}
    {{- end }}
    {{- if and $isGateway $authz.enabled $authz.clients }}
    - ports: [{port: authz, protocol: TCP}]
      from: {{ toJson $authz.clients }}
    {{- end }}
  {{- if and $isGateway $policy.gatewayEgress }}
  egress: {{ toJson $policy.gatewayEgress }}
  policyTypes: [Ingress, Egress]
  {{- else }}
  policyTypes: [Ingress]
  {{- end }}
{{- end }}
