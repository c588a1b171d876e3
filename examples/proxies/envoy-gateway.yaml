# Envoy Gateway 1.7 or later asks keygate about each call on the HTTPRoute "weather".
# Install keygate with gateway.authz.enabled. See docs/other-proxies.md.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: weather-keys
  namespace: default
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: weather}
  extAuth:
    grpc:
      backendRefs:
        - {name: keygate-authz, namespace: keygate-system, port: 9191}
    contextExtensions:
      - {name: api, type: Value, value: default/weather}
    failOpen: false
    timeout: 10s
---
# Lets that namespace's policies name keygate's Service.
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  name: keygate-authz
  namespace: keygate-system
spec:
  from:
    - {group: gateway.envoyproxy.io, kind: SecurityPolicy, namespace: default}
  to:
    - {group: "", kind: Service, name: keygate-authz}
