# Every refusal and gateway error as application/problem+json (RFC 9457). Put the same list in the
# chart's globalPolicies to cover all Apis, and also paths that are malformed or belong to none.
#
#   $ curl -si $GATEWAY/problem-json/orders
#   401 Unauthorized
#   Content-Type: application/problem+json
#   "type":"https://example.com/problems/missing_key"
#   "status":401
#   $ curl -s $GATEWAY/problem-json/orders -H 'Ocp-Apim-Subscription-Key: a-guess'
#   "type":"https://example.com/problems/invalid_key"
#   $ curl -s $GATEWAY/problem-json/other -H "$ACME"
#   "detail":"Resource not found"
#   $ for n in 1 2; do curl -si $GATEWAY/problem-json/orders -H "$ACME"; done
#   402 Payment Required
#   "type":"https://example.com/problems/quota"
#   "status":402
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: problem-json
spec:
  path: problem-json
  serviceUrl: http://orders:8080
  operations:
    - {name: list, method: GET, urlTemplate: /orders}
  policies:
    inbound:
      - quota: {calls: 1, renewalPeriod: 30d}
    onError:
      - when: error.reason == "quota"
        setStatus: {status: 402}
      - setBody:
          bodyExpression: |
            {
              "type": "https://example.com/problems/" + error.reason,
              "status": response.status,
              "detail": error.message,
              "instance": request.path
            }
      - setHeader: {name: Content-Type, values: [application/problem+json]}
