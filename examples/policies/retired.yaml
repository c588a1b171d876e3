# A version that responds with 410 from a given date, and names its successor.
#
#   $ curl -si $GATEWAY/retired/v1/orders -H "$ACME"
#   410 Gone
#   Version 1 is retired. Use /retired/v2.
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: retired
spec:
  path: retired/v1
  serviceUrl: http://orders:8080
  policies:
    inbound:
      - when: now >= timestamp("2026-01-01T00:00:00Z")
        returnResponse:
          status: 410
          headers: {Link: '</retired/v2>; rel="successor-version"'}
          body: Version 1 is retired. Use /retired/v2.
