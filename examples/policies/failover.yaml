# Two regions. East gets every call until it fails, and then west does. After three failures, east's
# breaker opens, and east gets no call for 30 seconds.
#
# Here east always fails: keygate echo responds with 503 to a path that starts with /echo-status/503.
#
#   $ curl -si $GATEWAY/failover/42 -H "$ACME"
#   200 OK
#   "path": "/west/42"
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: failover
spec:
  path: failover
  serviceUrl: http://orders:8080
  timeout: 10s
  backends:
    - name: east
      serviceUrl: http://orders:8080/echo-status/503
      circuitBreaker: {failures: 3, within: 10s, openFor: 30s, onStatus: [429, 503]}
    - name: west
      serviceUrl: http://orders:8080/west
    - name: either
      pool: [{name: east, priority: 1}, {name: west, priority: 2}]
      retry: {attempts: 3, onStatus: [429, 503]}
  policies:
    inbound:
      - setBackend: {name: either}
