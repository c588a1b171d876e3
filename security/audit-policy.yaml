# For kube-apiserver's --audit-policy-file. It logs who has read or changed keys, and never a key.
# The first rule that matches decides, so in a policy of your own these rules go first.
apiVersion: audit.k8s.io/v1
kind: Policy
omitStages: [RequestReceived]
rules:
  # Who got, listed, watched or changed which Secret. Any higher level would log the keys.
  - level: Metadata
    resources: [{group: "", resources: [secrets]}]
  # The operator's reports on a change. The change itself is logged below.
  - level: None
    resources: [{group: keygate.dev, resources: [subscriptions/status, approvals/status]}]
  # Who subscribed, regenerated, suspended or approved, with what they sent. These objects hold no key.
  - level: Request
    verbs: [create, update, patch, delete, deletecollection]
    resources: [{group: keygate.dev, resources: [subscriptions, approvals]}]
