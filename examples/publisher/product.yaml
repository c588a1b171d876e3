apiVersion: keygate.dev/v1alpha1
kind: Product
metadata:
  name: partner
  namespace: shop
spec:
  displayName: Partner
  description: Place and follow orders.
  terms: For orders that a customer has asked for.
  published: true
  apis:
    - name: orders
  approvalRequired: true
  subscriptionsLimit: 2
  allowedSubscribers:
    from: Selector
    selector:
      matchLabels:
        shop.example.com/partner: "true"
  policies:
    inbound:
      - rateLimit:
          calls: 100
          renewalPeriod: 60s
      - quota:
          calls: 100000
          renewalPeriod: 30d
