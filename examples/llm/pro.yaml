apiVersion: keygate.dev/v1alpha1
kind: Product
metadata:
  name: pro
spec:
  apis: [{name: chat}]
  portal: {}
  policies:
    inbound:
      - rateLimit: {tokens: 20000, renewalPeriod: 60s}
      - quota: {tokens: 2000000, calendar: Month}
