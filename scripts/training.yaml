# The Apis that train.sh calls.
apiVersion: keygate.dev/v1alpha1
kind: Product
metadata: {name: all}
spec:
  published: true
  apis:
    - {name: plain}
    - {name: http2}
    - {name: computed}
    - {name: cached}
    - {name: pool}
    - {name: guard}
    - {name: replace}
    - {name: llm}
    - {name: limited}
---
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata: {name: plain}
spec: {path: plain, serviceUrl: "http://backend"}
---
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata: {name: http2}
spec: {path: http2, serviceUrl: "http://backend2", backend: {protocol: Http2}}
---
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata: {name: computed}
spec:
  path: computed
  serviceUrl: http://backend
  operations:
    - name: get
      method: GET
      urlTemplate: /{id}
      policies: {inbound: [{rewriteUri: {template: "/{id}?view=short"}}]}
  policies:
    inbound:
      - when: header("X-Canary") == "1"
        setHeader: {name: X-Track, values: [canary]}
      - when: request.method != "GET" && subscription != "team/writer"
        returnResponse: {status: 403}
      - when: product.startsWith("default/")
        setHeader: {name: X-Caller, expression: subscription + "@" + operation}
      - removeSubscriptionKey: {}
    outbound:
      - setHeader: {name: Server, existsAction: Delete}
---
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata: {name: cached}
spec: {path: cached, serviceUrl: "http://backend", policies: {inbound: [{cache: {duration: 1h, by: Api}}]}}
---
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata: {name: pool}
spec:
  path: pool
  serviceUrl: http://backend
  backends:
    - {name: a, serviceUrl: "http://backend", circuitBreaker: {onStatus: [503]}}
    - {name: b, serviceUrl: "http://backend", circuitBreaker: {onStatus: [503]}}
    - {name: either, pool: [{name: a}, {name: b}], retry: {onStatus: [503]}}
  policies: {inbound: [{setBackend: {name: either}}]}
---
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata: {name: guard}
spec:
  path: guard
  serviceUrl: http://backend
  policies:
    inbound:
      - when: request.json.?model.orValue("") == "large"
        returnResponse: {status: 403}
---
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata: {name: replace}
spec:
  path: replace
  serviceUrl: http://backend
  policies: {outbound: [{replaceInBody: {from: Acme Internal, to: Acme}}]}
---
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata: {name: llm}
spec:
  path: llm
  serviceUrl: http://backend
  llm: {format: OpenAI}
  policies: {inbound: [{quota: {tokens: 1000000000, calendar: Month}}]}
---
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata: {name: limited}
spec:
  path: limited
  serviceUrl: http://backend
  policies:
    inbound:
      - validateJwt: {jwksUrl: "http://login/login/keys", audiences: [orders]}
      - rateLimit: {calls: 1000000, renewalPeriod: 60s}
      - quota: {calls: 1000000, renewalPeriod: 30d}
