# Consumers subscribe to a Product, which bundles Apis and sets their limits.
apiVersion: keygate.dev/v1alpha1
kind: Product
metadata:
  name: starter
spec:
  displayName: Starter
  description: Current conditions and forecasts for any city, free for small projects.
  published: true
  portal:
    visibleTo: Everyone
  apis:
    - name: weather
  policies:
    inbound:
      - rateLimit:
          calls: 1000
          renewalPeriod: 60s
      - quota:
          calls: 100000
          renewalPeriod: 30d
