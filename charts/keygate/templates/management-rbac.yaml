{{- /* By its own rights it only reads, and reads no Secret. All else it does with its caller's token. */}}
{{- define "keygate.management.rule" -}}
{apiGroups: [keygate.dev], resources: [apis, products, approvals, subscriptions], verbs: [list, watch]}
{{- end }}

{{- /* The namespaces that it watches, as JSON. None means all. */}}
{{- define "keygate.management.namespaces" -}}
{{- $portal := (.Values.portal).enabled | default false | ternary (.Values.portal).namespace "" }}
{{- .Values.watchNamespaces | empty | ternary list (concat .Values.watchNamespaces (list .Release.Namespace $portal) | compact | uniq) | toJson }}
{{- end }}

{{- if (.Values.management).enabled }}
{{- $labels := include "keygate.labels" (list $ "management") | fromYaml | toJson }}
{{- $account := dict "kind" "ServiceAccount" "name" "keygate-management" "namespace" .Release.Namespace | toJson }}
{{- $name := printf "keygate-management-%s" .Release.Namespace -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "keygate.metadata" (list $ "management") | nindent 2 }}
{{- if not .Values.watchNamespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: {{ $name }}, labels: {{ $labels }}}
rules:
  - {{ include "keygate.management.rule" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: {{ $name }}, labels: {{ $labels }}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
subjects: [{{ $account }}]
{{- end }}
{{- range $namespace := include "keygate.management.namespaces" . | fromJsonArray | default (list .Release.Namespace) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: {{ $name }}, namespace: {{ quote $namespace }}, labels: {{ $labels }}}
rules:
  - {{ include "keygate.management.rule" $ }}
  {{- if eq $namespace $.Release.Namespace }}
  - {apiGroups: [""], resources: [configmaps], verbs: [get]}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: {{ $name }}, namespace: {{ quote $namespace }}, labels: {{ $labels }}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects: [{{ $account }}]
{{- end }}
{{- end }}
