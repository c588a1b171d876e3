# Asks an accounts service about each subscription, at most twice a minute, and refuses the call unless
# that responds with 200. The backend gets a field of the response. Here that is the path, which
# keygate echo repeats.
#
#   $ curl -s $GATEWAY/call-out -H "$ACME"
#   "x-account": "/standing/
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: call-out
spec:
  path: call-out
  serviceUrl: http://orders:8080
  backends:
    - {name: accounts, serviceUrl: "http://orders:8080"}
  policies:
    inbound:
      - sendRequest:
          backend: accounts
          pathExpression: '"/standing/" + subscription'
          variable: account
          timeout: 2s
          cache: {key: subscription, duration: 30s}
      - when: vars.account.status != 200
        returnResponse: {status: 402}
      - setHeader: {name: X-Account, expression: vars.account.json.path}
