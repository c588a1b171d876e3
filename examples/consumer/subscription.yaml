apiVersion: keygate.dev/v1alpha1
kind: Subscription
metadata:
  name: app
  namespace: mobile
spec:
  owner: mobile-team
  scope:
    product:
      namespace: shop
      name: partner
  keys:
    rotateEvery: 30d
