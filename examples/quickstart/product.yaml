# What consumers subscribe to.
apiVersion: keygate.dev/v1alpha1
kind: Product
metadata:
  name: starter
spec:
  displayName: Starter
  published: true
  apis:
    - name: weather
  policies:
    inbound:
      - rateLimit:
          calls: 1000
          renewalPeriod: 60s
