{{- $metadata := include "keygate.metadata" (list $ "gateway") -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- $metadata | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- $metadata | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [keygate-config]
    verbs: [list, watch]
  # Shards are named by their content and Leases by their pod, so RBAC cannot name either.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: keygate-gateway}
subjects:
  - {kind: ServiceAccount, name: keygate-gateway, namespace: {{ quote .Release.Namespace }}}
