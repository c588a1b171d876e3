# Routes the calls under /weather to a backend. The backend is `keygate echo`, which describes each request.
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: weather
spec:
  displayName: Weather
  description: An example API. Its backend answers each call with a description of that call.
  path: weather
  serviceUrl: http://keygate-echo.keygate-system.svc:8080/v1
  policies:
    inbound:
      - removeSubscriptionKey: {}
