# Envoy asks keygate by HTTP, and forwards admitted calls itself. Prefer envoy-grpc.yaml where you
# have the choice. See docs/other-proxies.md.
# For an Envoy of your own, copy the filter ext_authz, the cluster keygate, and
# use_remote_address.
#
#   $ envoy -c examples/proxies/envoy-http.yaml
static_resources:
  listeners:
    - address:
        socket_address: {address: 127.0.0.1, port_value: 8000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: public
                use_remote_address: true # or else a client could choose its own X-Forwarded-For
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      routes:
                        - match: {path: /health} # a route that needs no key
                          direct_response: {status: 200}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: {prefix: /weather}
                          route: {cluster: weather}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      allowed_headers: # by default Envoy would not even send the key
                        patterns: [{safe_regex: {regex: ".*"}}]
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      http_service:
                        server_uri: {uri: "http://keygate", cluster: keygate, timeout: 10s}
                        # For several Apis of one namespace, write * in place of the Api's name.
                        path_prefix: /envoy/default/weather
                        authorization_response:
                          allowed_upstream_headers:
                            patterns:
                              - prefix: x-keygate-
                              # Add each header that a policy sets:
                              - exact: x-tenant
                          allowed_client_headers_on_success:
                            patterns:
                              - prefix: x-ratelimit-
                              - prefix: x-quota-
                              - prefix: access-control-
                              - exact: vary
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: keygate
      load_assignment:
        cluster_name: keygate
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 9191}
    - name: weather
      load_assignment:
        cluster_name: weather
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8081}
