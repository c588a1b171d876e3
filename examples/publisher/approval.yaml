# You may apply an Approval before the Subscription that it names exists.
apiVersion: keygate.dev/v1alpha1
kind: Approval
metadata:
  name: mobile-app
  namespace: shop
spec:
  subscription:
    namespace: mobile
    name: app
  scope:
    product:
      name: partner
  decision: Approved
