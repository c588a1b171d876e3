apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: chat
spec:
  path: chat
  serviceUrl: http://east.example.com/v1
  subscriptionKeyParameterNames: {header: Authorization}
  llm: {format: OpenAI, defaultMaxTokens: 500}
  backends:
    - name: east
      serviceUrl: http://east.example.com/v1
      circuitBreaker: {failures: 3, onStatus: [429, 503], acceptRetryAfter: true}
    - {name: west, serviceUrl: "http://west.example.com/v1"}
    - name: either
      pool: [{name: east, priority: 1}, {name: west, priority: 2}]
      retry: {onStatus: [429, 503], anyMethod: true}
  policies:
    inbound:
      - removeSubscriptionKey: {}
      - setBackend: {name: either}
