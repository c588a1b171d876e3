apiVersion: keygate.dev/v1alpha1
kind: Product
metadata:
  name: gold
  namespace: default
spec:
  displayName: Gold
  apis: [{name: weather}] # the quickstart's
  allowedSubscribers:
    from: Selector
    selector:
      matchLabels: {kubernetes.io/metadata.name: customers}
