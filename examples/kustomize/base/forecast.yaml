apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: forecast
spec:
  path: forecast
  serviceUrl: http://keygate-echo.keygate-system.svc:8080
---
apiVersion: keygate.dev/v1alpha1
kind: Subscription
metadata:
  name: forecaster
spec:
  scope:
    api:
      name: forecast
