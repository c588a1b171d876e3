# Sells a model by money: a monthly budget of 5 dollars in millionths, at 3 for each token in and 15 for each
# token out.
#
#   $ curl -si $GATEWAY/llm-budget/chat/completions -H "$ACME" --json '{"model": "small", "messages": [{"role": "user", "content": "Hi"}]}'
#   x-quota-limit: 5000000
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: llm-budget
spec:
  path: llm-budget
  serviceUrl: http://orders:8080/v1
  llm: {format: OpenAI}
  policies:
    inbound:
      - quota: {calls: 5000000, calendar: Month, cost: 3 * tokens.input + 15 * tokens.output}
