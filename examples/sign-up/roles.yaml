# What a sign-up service needs, with the management API or with a Kubernetes client.
apiVersion: v1
kind: ServiceAccount
metadata: {name: sign-up, namespace: customers}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: sign-up, namespace: customers}
rules:
  - {apiGroups: [keygate.dev], resources: [subscriptions], verbs: [get, list, watch, create, patch, delete]}
  # get reads keys. create and delete are only for choosing a key.
  - {apiGroups: [""], resources: [secrets], verbs: [get, create, delete]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: sign-up, namespace: customers}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: sign-up}
subjects: [{kind: ServiceAccount, name: sign-up, namespace: customers}]
---
# In the namespace of the Products. The service needs no rule here to subscribe.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: sign-up-publisher, namespace: default}
rules:
  - {apiGroups: [keygate.dev], resources: [products, apis], verbs: [get, list]}
  # Reading the usage of this namespace's Products and Apis.
  - {apiGroups: [keygate.dev], resources: [products], verbs: [report]}
  # Approving and rejecting.
  - {apiGroups: [keygate.dev], resources: [approvals], verbs: [get, create, patch, delete]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: sign-up-publisher, namespace: default}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: sign-up-publisher}
subjects: [{kind: ServiceAccount, name: sign-up, namespace: customers}]
