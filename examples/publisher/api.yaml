apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: orders
  namespace: shop
spec:
  displayName: Orders
  path: orders
  # For a Service in this namespace, http://orders:8080/v1 is enough.
  serviceUrl: http://keygate-echo.keygate-system.svc:8080/v1
  timeout: 30s
  # Nobody may subscribe directly to this Api, so the Product's approvals and quota apply to every caller.
  allowedSubscribers:
    from: None
  operations:
    - name: get-order
      method: GET
      urlTemplate: /{id}
    - name: place-order
      method: POST
      urlTemplate: /
      policies:
        inbound:
          - checkHeader:
              name: Idempotency-Key
              failedStatus: 400
              failedMessage: Send an Idempotency-Key header
  policies:
    inbound:
      - removeSubscriptionKey: {}
      - cors:
          allowedOrigins: ["https://shop.example.com"]
          allowedHeaders: [Content-Type, Idempotency-Key]
