# The operator puts this Subscription's two keys in the Secret demo-keys.
apiVersion: keygate.dev/v1alpha1
kind: Subscription
metadata:
  name: demo
spec:
  scope:
    product:
      name: starter
  state: Active
