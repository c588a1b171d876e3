# An Api that accepts a key or a token. The gateway admits a call with no key, and a policy then requires a token.
#
#   $ curl -si $GATEWAY/key-or-token -H "$ACME"
#   200 OK
#   $ curl -si $GATEWAY/key-or-token -H "$FREE"
#   200 OK
#   $ curl -si $GATEWAY/key-or-token
#   401 Unauthorized
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: key-or-token
spec:
  path: key-or-token
  serviceUrl: http://orders:8080
  subscriptionRequired: false
  policies:
    inbound:
      - when: subscription == ""
        validateJwt:
          openidConfigUrl: http://localhost:8080/login/.well-known/openid-configuration
          audiences: [orders]
          failedMessage: Send a subscription key or a token.
