image:
  # No image is published: build the Dockerfile, then load it or push it to your registry.
  repository: localhost/keygate
  tag: "" # default: the chart's appVersion
  pullPolicy: IfNotPresent
  pullSecrets: [] # e.g. [{name: registry}]

crds:
  install: true # uninstalling keeps the CRDs, and so every key

adminNamespaces: [] # namespaces that get the same trust as keygate's own; see docs/security.md
watchNamespaces: [] # namespaces to watch besides keygate's own; empty: all, with cluster-wide access to Secrets
globalPolicies: {} # policies for every call, e.g. {inbound: [{removeSubscriptionKey: {}}]}
userRoles: true # ClusterRoles for publishers, approvers and consumers

listenAddress: 0.0.0.0 # "[::]" for IPv6
logLevel: info
logFormat: json
podSecurityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}

operator:
  replicas: 2 # one leads, the other stands by
  keyPrefix: "" # what each new key starts with, for secret scanners, e.g. acme_
  federatedAudiences: [] # those that oauth2.federated may use, e.g. api://AzureADTokenExchange
  resources:
    requests: {cpu: 50m, memory: 96Mi}
    limits: {memory: 512Mi}
  extraArgs: []
  extraEnv: []
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""

gateway:
  replicas: 2
  workers: 2 # threads; one for each core that a pod is to use
  accessLog: true
  trustedProxies: [] # CIDR ranges of proxies, such as your ingress pods, whose X-Forwarded-* headers are trusted
  extraDenyRanges: [] # CIDR ranges that the gateway refuses to connect to, besides link-local addresses
  leasePolicy: true # a ValidatingAdmissionPolicy that stops gateways from writing the operators' Lease
  maxStaleness: "" # e.g. 5m: respond with 503 after that long without the API server
  shutdownDelaySeconds: 5
  drainTimeoutSeconds: 20
  service:
    type: ClusterIP
    port: 80
    annotations: {}
    externalTrafficPolicy: "" # Local keeps clients' addresses
  tls:
    secretName: "" # a kubernetes.io/tls Secret; the gateway reloads a renewed certificate
    port: 443
    clientCertificates: false # ask clients for a certificate, for validateClientCertificate
  clientCertHeader: false # take a caller's certificate from a trusted proxy's Client-Cert header
  authz:
    enabled: false # the Service keygate-authz, where Envoy, nginx and Traefik ask whether a call may pass
    clients: [] # the NetworkPolicy peers that may ask, e.g. [{namespaceSelector: {matchLabels: {team: ingress}}}]
  redis:
    secretName: "" # a Secret with Redis's URL, to share limits between replicas and to record usage
    urlKey: url
    caKey: "" # the entry of that Secret with the CA certificate for rediss://
    fallback: local # while Redis is unavailable: local (each pod counts by itself) or refuse (respond with 503)
  usage:
    record: false # in Redis, for `keygate usage`; the portal and the management API turn this on too
    eventsUrl: "" # where to post usage as CloudEvents, with or without Redis
    tokenSecretName: "" # a Secret with the bearer token for that URL
    tokenKey: token
  autoscaling:
    enabled: false
    maxReplicas: 10 # the minimum is gateway.replicas
    targetCPUUtilizationPercentage: 70
  resources:
    requests: {cpu: 250m, memory: 64Mi}
    limits: {memory: 512Mi} # connections and calls may use half; beyond that the gateway refuses new ones
  extraArgs: [] # see `keygate gateway --help`
  extraEnv: []
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""

portal:
  enabled: false # turning this off again stops portal users' keys; to stop only the pages, set replicas to 0
  replicas: 2
  namespace: keygate-portal # for the portal's Subscriptions and their keys, and nothing else
  createNamespace: true # uninstalling keeps the namespace
  publicUrl: "" # e.g. https://developers.example.com
  gatewayUrl: "" # the gateway's URL for clients, e.g. https://api.example.com
  consoleUrl: "" # a URL for the console to call in place of gatewayUrl, e.g. http://keygate-gateway
  oidc:
    issuer: "" # your OpenID provider; register publicUrl/sign-in/callback there as the redirect URI
    clientId: ""
    scopes: [openid, profile, email]
    groupsClaim: groups # Keycloak's groups start with /, as in /api-owners
    discoveryUrl: "" # if the discovery document is not under the issuer's URL
    trustEmail: false # true takes this issuer's addresses as verified; only if nobody can choose their own there
    idClaim: "" # a claim that identifies a person even if their sub changes, e.g. Entra's oid
  secret:
    name: keygate-portal # a Secret that you create in keygate's namespace; the values below name its entries
    clientSecretKey: clientSecret # "" for a public client
    cookieKey: "" # an entry with random bytes to encrypt cookies; by default the client's secret is used
    notifyUrlKey: "" # an entry with the URL of a Slack or Teams webhook
    smtpUrlKey: "" # an entry like smtp://USER:PASSWORD@mail.example.com:587, which turns email on
  emailFrom: "" # the sender of emails, e.g. API team <apis@example.com>
  notifyFormat: "" # text or adaptive-card; by default a Teams workflow's URL gets a card, and any other gets text
  contact: "" # whom visitors should ask for help, e.g. an email address
  title: Developer portal
  accent: "#3452d9"
  logo:
    configMapName: ""
    key: logo.svg
  shutdownDelaySeconds: 5
  service:
    type: ClusterIP
    port: 80
    annotations: {}
  ingress: # for the host in publicUrl
    enabled: false
    className: ""
    annotations: {}
    tlsSecretName: ""
  httpRoute: # for the host in publicUrl
    enabled: false
    parentRefs: []
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 256Mi}
  extraArgs: [] # see `keygate portal --help`
  extraEnv: []
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""

management: # Azure API Management's REST API for subscriptions
  enabled: false
  replicas: 2
  tls:
    secretName: "" # a kubernetes.io/tls Secret for keygate-management.NAMESPACE.svc; a renewed one is reloaded
  timeoutSeconds: 30 # how long a call waits for every gateway to enforce its change
  shutdownDelaySeconds: 5
  service:
    type: ClusterIP
    port: 443
    annotations: {}
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 512Mi}
  extraArgs: [] # see `keygate management --help`
  extraEnv: []
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""

ingress:
  enabled: false
  className: ""
  annotations: {}
  hosts: [] # empty: any
  tlsSecretName: ""

httpRoute:
  enabled: false
  parentRefs: [] # e.g. [{name: public, namespace: infra}]
  hostnames: []

networkPolicy:
  enabled: false
  clients: [] # peers that may call the gateway and the portal; empty: any
  managementClients: [] # peers that may call the management API; empty: any
  monitoring: [] # peers that may reach the admin ports; empty: any
  gatewayEgress: [] # empty: unrestricted; else allow DNS, the API server, backends, Redis, and where usage events and traces go

tracing:
  endpoint: "" # a collector's address for OTLP over HTTP, e.g. http://collector.monitoring:4318
  sampleRatio: 0.01 # the share of calls to trace, unless a trusted proxy has decided
  serviceName: keygate
  headersSecretName: "" # a Secret with headers for the collector, as name=value,name=value
  headersKey: headers

monitoring:
  serviceMonitor: false
  alerts: false # a PrometheusRule
  dashboard: false # a ConfigMap for Grafana's sidecar
  labels: {} # for the ServiceMonitor and the PrometheusRule, e.g. {release: prometheus}

echo:
  enabled: false # the examples' backend
