# A canary backend gets the requests with X-Canary: 1, and one in 16 of the others: that share of
# random UUIDs starts with 0.
#
#   $ curl -s $GATEWAY/canary -H "$ACME" -H 'X-Canary: 1'
#   orders-canary
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: canary
spec:
  path: canary
  serviceUrl: http://orders:8080
  backends:
    - {name: canary, serviceUrl: "http://orders-canary:8080"}
  policies:
    inbound:
      - when: header("X-Canary") == "1" || uuid().startsWith("0")
        setBackend: {name: canary}
