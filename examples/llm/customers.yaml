# These keys are public, so keep them off a real cluster.
apiVersion: keygate.dev/v1alpha1
kind: Subscription
metadata:
  name: free-customer
spec:
  scope: {product: {name: free}}
  keys: {from: {secretName: free-key}}
---
apiVersion: v1
kind: Secret
metadata:
  name: free-key
stringData: {primaryKey: free-example-key}
---
apiVersion: keygate.dev/v1alpha1
kind: Subscription
metadata:
  name: pro-customer
spec:
  scope: {product: {name: pro}}
  keys: {from: {secretName: pro-key}}
---
apiVersion: v1
kind: Secret
metadata:
  name: pro-key
stringData: {primaryKey: pro-example-key}
