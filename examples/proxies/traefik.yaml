# Traefik asks keygate, and forwards admitted calls itself. See docs/other-proxies.md.
# Rename a copy of this file: Traefik takes a traefik.yaml in its folder for its static configuration.
#
#   $ traefik --entrypoints.web.address=127.0.0.1:8000 --providers.file.filename=examples/proxies/traefik.yaml
http:
  routers:
    weather:
      rule: PathPrefix(`/weather`)
      middlewares: [keygate] # before any middleware that changes the path
      service: weather
  middlewares:
    keygate: # one for each Api
      forwardAuth:
        address: http://127.0.0.1:9191/traefik/default/weather?removes=Ocp-Apim-Subscription-Key
        trustForwardHeader: false # or else a client could name another URL
        # Traefik removes each of these from the request, and sets those that keygate returns.
        authResponseHeaders:
          - X-Keygate-Api
          - X-Keygate-Product
          - X-Keygate-Subscription
          - X-Keygate-Owner
          - Ocp-Apim-Subscription-Key # the backend gets no key; ?removes= above tells keygate so
          - X-Tenant # add each header that a policy sets
  services:
    weather:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:8081"}]
