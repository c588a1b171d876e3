# Istio's ingress gateway asks keygate about each call to api.example.com.
# Install keygate with gateway.authz.enabled, and Istio with istio-values.yaml. See docs/other-proxies.md.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: keygate
  namespace: istio-system
spec:
  selector:
    matchLabels: {istio: ingressgateway}
  action: CUSTOM
  provider: {name: keygate}
  rules:
    - to:
        - operation:
            # Name hosts and not paths, so that no spelling of a path passes unchecked.
            hosts: [api.example.com, "api.example.com:*"]
