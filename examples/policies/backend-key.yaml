# A backend that needs a key of its own. Callers never see that key, unless the backend echoes it, as it does here.
#
#   $ curl -s $GATEWAY/backend-key -H "$ACME"
#   example-backend-key
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: backend-key
spec:
  path: backend-key
  serviceUrl: http://orders:8080
  backend:
    credentials:
      headers:
        - {name: X-Api-Key, secretName: backend-key, key: value}
  policies:
    inbound:
      - removeSubscriptionKey: {}
---
apiVersion: v1
kind: Secret
metadata:
  name: backend-key
  labels: {keygate.dev/credential: "true"}
stringData: {value: example-backend-key}
