# Values for Istio's chart istiod. Istio cannot give a gRPC check an Api's name, so it asks by HTTP.
meshConfig:
  extensionProviders:
    - name: keygate
      envoyExtAuthzHttp:
        service: keygate-authz.keygate-system.svc.cluster.local
        port: 9191
        pathPrefix: /envoy/default/* # any Api in the namespace default
        timeout: 10s
        failOpen: false
        statusOnError: "503"
        # keygate sees no other headers. Add each one that a policy reads.
        includeRequestHeadersInCheck:
          - ocp-apim-subscription-key
          - authorization
          - origin
          - access-control-request-*
          - traceparent
          - x-forwarded-*
          - x-keygate-*
        # Add each header that a policy sets.
        headersToUpstreamOnAllow: [x-keygate-*]
        headersToDownstreamOnAllow: [x-ratelimit-*, x-quota-*, access-control-*, vary]
