# Refuses to delete a Subscription with the label keygate.dev/keep-keys until it is cancelled.
# That stops Flux's `force: true` and Argo CD's `Force=true` from recreating the Subscription, with new keys.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: keygate-keep-keys
spec:
  matchConstraints:
    objectSelector:
      matchLabels: {keygate.dev/keep-keys: "true"}
    resourceRules:
      - apiGroups: [keygate.dev]
        apiVersions: ["*"]
        resources: [subscriptions]
        operations: [DELETE]
  validations:
    - expression: oldObject.spec.state == 'Cancelled' || has(namespaceObject.metadata.deletionTimestamp)
      message: deleting it deletes its keys; first cancel it, or remove the label keygate.dev/keep-keys
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: keygate-keep-keys
spec:
  policyName: keygate-keep-keys
  validationActions: [Deny]
