{{- define "keygate.operator.tenantRules" -}}
- apiGroups: [keygate.dev]
  resources: [apis, products, subscriptions, approvals, apidocuments]
  verbs: [list, watch]
- apiGroups: [keygate.dev]
  resources: [apis/status, products/status, subscriptions/status, approvals/status, apidocuments/status]
  verbs: [patch]
- apiGroups: [""]
  resources: [secrets]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [""]
  resources: [events]
  verbs: [create]
{{- if .Values.operator.federatedAudiences }}
- apiGroups: [""]
  resources: [serviceaccounts]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [serviceaccounts/token]
  verbs: [create]
{{- end }}
{{- end }}
{{- $labels := include "keygate.labels" (list $ "operator") | fromYaml | toJson }}
{{- $account := dict "kind" "ServiceAccount" "name" "keygate-operator" "namespace" .Release.Namespace | toJson }}
{{- $name := printf "keygate-operator-%s" .Release.Namespace -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "keygate.metadata" (list $ "operator") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: {{ $name }}, labels: {{ $labels }}}
rules:
  # Their labels decide consent by selector.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [list, watch]
  {{- if .Values.operator.federatedAudiences }}
  # To make sure that the API server would refuse a token that goes to a token endpoint.
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  {{- end }}
  {{- if not .Values.watchNamespaces }}
  {{- include "keygate.operator.tenantRules" . | nindent 2 }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: {{ $name }}, labels: {{ $labels }}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
subjects: [{{ $account }}]
{{- $namespaces := append .Values.watchNamespaces .Release.Namespace }}
{{- if and .Values.watchNamespaces (.Values.portal).enabled }}
{{- $namespaces = append $namespaces .Values.portal.namespace }}
{{- end }}
{{- range $namespace := uniq $namespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: {{ $name }}, namespace: {{ quote $namespace }}, labels: {{ $labels }}}
rules:
  {{- if $.Values.watchNamespaces }}
  {{- include "keygate.operator.tenantRules" $ | nindent 2 }}
  {{- end }}
  {{- if eq $namespace $.Release.Namespace }}
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, list, watch, create, update, patch, delete]
  # For all-access.
  - apiGroups: [keygate.dev]
    resources: [subscriptions]
    verbs: [get, create]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: {{ $name }}, namespace: {{ quote $namespace }}, labels: {{ $labels }}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects: [{{ $account }}]
{{- end }}
