# It may come before the Subscription that it is about.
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
