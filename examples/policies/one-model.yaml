# Keeps callers to one model, names the subscription in each request, and hides a field of the response.
#
#   $ curl -s $GATEWAY/one-model -H "$ACME" --json '{"model": "large"}'
#   Your plan has only the small model.
#
#   $ curl -s $GATEWAY/one-model -H "$ACME" --json '{"model": 7}'
#   does not match its schema at /model
#
#   $ curl -s $GATEWAY/one-model -H "$ACME" --json '{"model": "small"}'
#   default/acme
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: one-model
spec:
  path: one-model
  serviceUrl: http://orders:8080
  operations:
    - {name: chat, method: POST, urlTemplate: /}
  policies:
    inbound:
      - validateJson:
          schema: {type: object, required: [model], properties: {model: {type: string}}}
      - when: request.json.model != "small"
        returnResponse: {status: 403, body: Your plan has only the small model.}
      - editJson:
          set: [{path: /user, expression: subscription}]
    outbound:
      - editJson: {remove: [/headers]}
