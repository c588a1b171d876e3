# A Subscription with keys that clients already have. Apply examples/quickstart too. In real use the
# Secret comes from External Secrets, Sealed Secrets or `kubectl create secret`, never from Git.
apiVersion: v1
kind: Secret
metadata:
  name: legacy-source
stringData:
  primaryKey: example-primary-key
  secondaryKey: example-secondary-key
---
apiVersion: keygate.dev/v1alpha1
kind: Subscription
metadata:
  name: legacy
spec:
  scope:
    product:
      name: starter
  keys:
    from:
      secretName: legacy-source
