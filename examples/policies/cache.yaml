# All subscribers share each response for a day, in each language.
#
#   $ curl -si $GATEWAY/cache/rates -H "$ACME"
#   keygate; fwd=miss; stored
#   $ curl -si $GATEWAY/cache/rates -H "$ACME"
#   keygate; hit
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: cache
spec:
  path: cache
  serviceUrl: http://orders:8080
  policies:
    inbound:
      - cache: {duration: 1d, by: Api, varyByHeaders: [Accept-Language]}
