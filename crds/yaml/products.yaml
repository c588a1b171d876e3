# Generated from crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: products.keygate.dev
spec:
  group: keygate.dev
  names:
    categories:
    - keygate
    kind: Product
    plural: products
    shortNames:
    - kgproduct
    singular: product
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.published
      name: Published
      type: boolean
    - jsonPath: .spec.subscriptionRequired
      name: Key-Required
      type: boolean
    - jsonPath: .spec.approvalRequired
      name: Approval
      type: boolean
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A Product is a bundle of Apis that one Subscription opens.
        properties:
          spec:
            description: What the Product contains, and on what terms.
            properties:
              allowedSubscribers:
                default:
                  from: Same
                description: The namespaces that may subscribe.
                properties:
                  from:
                    default: Same
                    description: "Same: this namespace. All: every namespace. Selector: those whose labels match. None: none."
                    enum:
                    - Same
                    - All
                    - Selector
                    - None
                    type: string
                  selector:
                    description: Chooses namespaces by their labels. This namespace too must match.
                    properties:
                      matchExpressions:
                        description: Requirements that must all hold.
                        items:
                          properties:
                            key:
                              description: The label.
                              maxLength: 317
                              minLength: 1
                              type: string
                            operator:
                              description: How the label is tested.
                              enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                              type: string
                            values:
                              description: The values for In and NotIn.
                              items:
                                maxLength: 63
                                type: string
                              maxItems: 1024
                              type: array
                          required:
                          - key
                          - operator
                          type: object
                          x-kubernetes-validations:
                          - message: give values with In and NotIn, and only then
                            rule: >-
                              (self.operator in ['In', 'NotIn']) == (has(self.values) && self.values.size() >
                              0)
                        maxItems: 64
                        type: array
                      matchLabels:
                        additionalProperties:
                          maxLength: 63
                          type: string
                        description: Labels that the namespace must have.
                        maxProperties: 64
                        type: object
                    type: object
                type: object
                x-kubernetes-validations:
                - message: "give a selector with from: Selector, and only then"
                  rule: (self.from == 'Selector') == has(self.selector)
              apis:
                description: The Apis. One in another namespace must consent, with allowedProducts.
                items:
                  properties:
                    name:
                      description: The object's name alone, in lower case. Its namespace goes in namespace.
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      type: string
                    namespace:
                      description: "The object's namespace. Default: this one."
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 2000
                type: array
              approvalRequired:
                default: false
                description: >-
                  If true, a Subscription stays Submitted until an Approval in this namespace
                  approves it.
                type: boolean
              description:
                description: What the Product offers.
                maxLength: 16384
                type: string
              displayName:
                description: A name for people.
                maxLength: 512
                type: string
              policies:
                description: Policies for calls with this Product's keys, or with none if it is open.
                properties:
                  inbound:
                    description: >-
                      Run on the request, in order, except that limits are counted together after the
                      others. Each item holds one policy, and perhaps a when.
                    items:
                      minProperties: 1
                      properties:
                        cache:
                          description: >-
                            Responds to a GET or a HEAD from the gateway's memory, once all other inbound
                            policies have passed. For an Api or an operation only.
                          properties:
                            by:
                              description: "Whose calls share responses. Default: Subscription."
                              enum:
                              - Subscription
                              - Product
                              - Api
                              type: string
                            duration:
                              description: How long a response is kept, such as 60s.
                              maxLength: 24
                              pattern: ^(0|[1-9]\d{0,8})(\.\d+)?(ms|[smhd])(\d{1,9}(\.\d+)?(ms|[smhd]))*$
                              type: string
                              x-kubernetes-validations:
                              - message: write a duration like 90s, 15m, 1h30m or 30d, of a second or more
                                rule: >-
                                  duration(self) >= duration('1s') || self.contains('d') && self != '0d' ||
                                  self.size() > 7 && self > '1' && !self.endsWith('ms')
                            ignoreHeaders:
                              description: >-
                                Headers that policies set, and that make no difference to the response, such as
                                a request id.
                              items:
                                maxLength: 128
                                pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                type: string
                              maxItems: 32
                              type: array
                            varyByHeaders:
                              description: >-
                                Request headers whose values each get their own response. A call with Cookie or
                                Authorization is cached only if that header is named here.
                              items:
                                maxLength: 128
                                pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                type: string
                              maxItems: 32
                              type: array
                          required:
                          - duration
                          type: object
                        checkHeader:
                          description: Refuses calls that lack a header, or one of its values.
                          properties:
                            failedMessage:
                              description: "The refusal's message. Default: one that names the header."
                              maxLength: 1024
                              type: string
                            failedStatus:
                              description: "The refusal's status. Default: 401."
                              format: int64
                              maximum: 599
                              minimum: 400
                              type: integer
                            ignoreCase:
                              description: "Whether to compare values without regard to case. Default: false."
                              type: boolean
                            name:
                              description: The header that a call must have.
                              maxLength: 128
                              pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                              type: string
                            values:
                              description: "Every line of the header must be one of these. Empty: any value will do."
                              items:
                                maxLength: 8192
                                pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                type: string
                              maxItems: 256
                              type: array
                            valuesFrom:
                              description: "In place of values: a Secret's entry, with one value on each line."
                              properties:
                                key:
                                  description: The name of the entry in that Secret.
                                  maxLength: 253
                                  pattern: ^[-._a-zA-Z0-9]+$
                                  type: string
                                secretName:
                                  description: "A Secret in this object's namespace, with the label keygate.dev/credential: \"true\"."
                                  maxLength: 253
                                  pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$
                                  type: string
                              required:
                              - key
                              - secretName
                              type: object
                          required:
                          - name
                          type: object
                        concurrencyLimit:
                          description: >-
                            Refuses a call with 429 while too many others are in progress. Each gateway pod
                            counts for itself.
                          properties:
                            by:
                              description: "Whose calls are counted together: a Subscription's (the default), all of an Owner's, or a ClientIp's. The first two skip calls with no key."
                              enum:
                              - Subscription
                              - ClientIp
                              - Owner
                              type: string
                            calls:
                              description: How many calls may be in progress.
                              format: int64
                              maximum: 1000000
                              minimum: 1
                              type: integer
                            counter:
                              description: >-
                                Letters, digits and ._- that name a count. Concurrency limits of one namespace
                                with this name share it.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                            key:
                              description: "In place of by: calls are counted together if this gives the same, in CEL, such as jwt.sub."
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: Tells two concurrency limits in one list apart. A new name starts new counters.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                          required:
                          - calls
                          type: object
                        convertBody:
                          description: >-
                            Converts a JSON body to XML, or an XML body to JSON. No DTD and no entity is
                            read.
                          properties:
                            to:
                              description: The new format.
                              enum:
                              - Json
                              - Xml
                              type: string
                          required:
                          - to
                          type: object
                        cors:
                          description: >-
                            Responds to browsers' preflights, and adds CORS headers to responses and
                            refusals.
                          properties:
                            allowCredentials:
                              description: "Whether browsers may send cookies. Default: false."
                              type: boolean
                            allowedHeaders:
                              description: >-
                                Headers that a preflight may ask for, or * for any. The Api's key header is
                                always allowed.
                              items:
                                maxLength: 128
                                pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                type: string
                              maxItems: 128
                              type: array
                            allowedMethods:
                              description: "Methods that a preflight may ask for, or * for any. Default: GET, HEAD and POST."
                              items:
                                maxLength: 32
                                pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                type: string
                              maxItems: 32
                              type: array
                            allowedOrigins:
                              description: >-
                                Origins such as https://app.example.com, https://*.example.com for its
                                subdomains, or * for any.
                              items:
                                maxLength: 512
                                pattern: ^(\*|[A-Za-z][A-Za-z0-9+.-]*://(\*\.)?[^/*\s]+/?)$
                                type: string
                              maxItems: 128
                              minItems: 1
                              type: array
                            exposeHeaders:
                              description: Response headers that scripts may read.
                              items:
                                maxLength: 128
                                pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                type: string
                              maxItems: 128
                              type: array
                            firstMatch:
                              description: >-
                                Of a call's cors policies that have this, only the first that lists its origin
                                counts.
                              type: boolean
                            forwardPreflights:
                              description: >-
                                Treats a preflight as any other call if it matches an operation whose method is
                                OPTIONS.
                              type: boolean
                            maxAge:
                              description: How long a browser may keep a preflight's response, such as 10m.
                              maxLength: 24
                              pattern: ^(0|[1-9]\d{0,8})(\.\d+)?(ms|[smhd])(\d{1,9}(\.\d+)?(ms|[smhd]))*$
                              type: string
                              x-kubernetes-validations:
                              - message: write a duration like 90s, 15m, 1h30m or 30d, of a second or more
                                rule: >-
                                  self == '0s' || duration(self) >= duration('1s') || self.contains('d') && self
                                  != '0d' || self.size() > 7 && self > '1' && !self.endsWith('ms')
                          required:
                          - allowedOrigins
                          type: object
                          x-kubernetes-validations:
                          - message: "with allowCredentials, name each origin: * would let any site in"
                            rule: "!(has(self.allowCredentials) && self.allowCredentials && '*' in self.allowedOrigins)"
                        editJson:
                          description: Removes and sets values in a JSON body. The rest stays as it was written.
                          properties:
                            remove:
                              description: JSON Pointers, such as /items/*/cost, in which * is every item or member.
                              items:
                                maxLength: 1024
                                type: string
                              maxItems: 64
                              type: array
                            set:
                              description: The values to set, after the removals.
                              items:
                                properties:
                                  expression:
                                    description: In place of value, in CEL.
                                    maxLength: 4096
                                    minLength: 1
                                    type: string
                                  path:
                                    description: >-
                                      A JSON Pointer. Objects on the way are created. A final - adds an item to an
                                      array.
                                    maxLength: 1024
                                    type: string
                                  value:
                                    description: Any value but null.
                                    x-kubernetes-preserve-unknown-fields: true
                                required:
                                - path
                                type: object
                              maxItems: 64
                              type: array
                          type: object
                        ipFilter:
                          description: Refuses calls with 403 by client address.
                          properties:
                            action:
                              description: Allow admits only these addresses; Forbid admits all others.
                              enum:
                              - Allow
                              - Forbid
                              type: string
                            addresses:
                              description: Addresses or CIDR ranges, such as 192.0.2.1, 10.0.0.0/8 or 2001:db8::/32.
                              items:
                                maxLength: 49
                                pattern: >-
                                  ^(((25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])\.){3}(25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])(/(3[0-2]|[12]?[0-9]))?|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*(/(12[0-8]|1[01][0-9]|[1-9]?[0-9]))?)$
                                type: string
                              maxItems: 4096
                              minItems: 1
                              type: array
                          required:
                          - action
                          - addresses
                          type: object
                        quota:
                          description: Refuses calls with 403 once an allowance is used up.
                          properties:
                            by:
                              description: "Whose calls are counted together: a Subscription's (the default), all of an Owner's, or a ClientIp's. The first two skip calls with no key."
                              enum:
                              - Subscription
                              - ClientIp
                              - Owner
                              type: string
                            bytes:
                              description: "In place of calls: the bytes in requests' and responses' bodies."
                              format: int64
                              maximum: 1000000000000000
                              minimum: 1
                              type: integer
                            calendar:
                              description: "In place of renewalPeriod: each Hour, Day, Week (from Monday), Month or Year, in UTC."
                              enum:
                              - Hour
                              - Day
                              - Week
                              - Month
                              - Year
                              type: string
                            calls:
                              description: How many calls are admitted in each period, or how much of their cost.
                              format: int64
                              maximum: 1000000000000
                              minimum: 1
                              type: integer
                            cost:
                              description: "With calls: what each costs, as a whole number in CEL. It may read the response and tokens."
                              maxLength: 4096
                              minLength: 1
                              type: string
                            counter:
                              description: >-
                                Letters, digits and ._- that name a count. Limits of one namespace with this
                                name and the same kind, unit and period share it.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                            headers:
                              description: Further response headers, with this limit's own figures.
                              properties:
                                limit:
                                  description: The header for what the limit allows.
                                  maxLength: 128
                                  pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                  type: string
                                remaining:
                                  description: The header for what is left.
                                  maxLength: 128
                                  pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                  type: string
                                retryAfter:
                                  description: The header for the seconds to wait, when this limit refuses a call.
                                  maxLength: 128
                                  pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                  type: string
                              type: object
                            key:
                              description: "In place of by: calls are counted together if this gives the same, in CEL, such as jwt.sub."
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: Tells two quotas in one list apart. A new name starts new counters.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                            periodStart:
                              description: "With renewalPeriod: a time at which a period starts for every caller, such as 2026-01-01T00:00:00Z."
                              maxLength: 40
                              type: string
                            renewalPeriod:
                              description: "The period, such as 30d, in fixed windows from the subscription's start. By Owner, ClientIp or key, it starts with its first call. With no calendar either: for life."
                              maxLength: 24
                              pattern: ^(0|[1-9]\d{0,8})(\.\d+)?(ms|[smhd])(\d{1,9}(\.\d+)?(ms|[smhd]))*$
                              type: string
                              x-kubernetes-validations:
                              - message: write a duration like 90s, 15m, 1h30m or 30d, of a second or more
                                rule: >-
                                  duration(self) >= duration('1s') || self.contains('d') && self != '0d' ||
                                  self.size() > 7 && self > '1' && !self.endsWith('ms')
                            reserve:
                              description: "For a cost that is known only at a call's end: what to hold until then, in CEL."
                              maxLength: 4096
                              minLength: 1
                              type: string
                            tokens:
                              description: "In place of calls: the tokens that calls to an Api with llm use."
                              format: int64
                              maximum: 1000000000000
                              minimum: 1
                              type: integer
                          type: object
                          x-kubernetes-validations:
                          - message: give a renewalPeriod, since counters by address have to end
                            rule: "!has(self.by) || self.by != 'ClientIp' || has(self.renewalPeriod) || has(self.calendar)"
                          - message: give by or key, and not both
                            rule: "!(has(self.by) && has(self.key))"
                          - message: give exactly one of calls, bytes and tokens
                            rule: "(has(self.calls) ? 1 : 0) + (has(self.bytes) ? 1 : 0) + (has(self.tokens) ? 1 : 0) == 1"
                        rateLimit:
                          description: Refuses calls beyond a rate with 429.
                          properties:
                            by:
                              description: "Whose calls are counted together: a Subscription's (the default), all of an Owner's, or a ClientIp's. The first two skip calls with no key."
                              enum:
                              - Subscription
                              - ClientIp
                              - Owner
                              type: string
                            bytes:
                              description: "In place of calls: the bytes in requests' and responses' bodies."
                              format: int64
                              maximum: 1000000000000000
                              minimum: 1
                              type: integer
                            calls:
                              description: How many calls are admitted in each period, or how much of their cost.
                              format: int64
                              maximum: 1000000000000
                              minimum: 1
                              type: integer
                            cost:
                              description: "With calls: what each costs, as a whole number in CEL. It may read the response and tokens."
                              maxLength: 4096
                              minLength: 1
                              type: string
                            counter:
                              description: >-
                                Letters, digits and ._- that name a count. Limits of one namespace with this
                                name and the same kind, unit and period share it.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                            headers:
                              description: Further response headers, with this limit's own figures.
                              properties:
                                limit:
                                  description: The header for what the limit allows.
                                  maxLength: 128
                                  pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                  type: string
                                remaining:
                                  description: The header for what is left.
                                  maxLength: 128
                                  pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                  type: string
                                retryAfter:
                                  description: The header for the seconds to wait, when this limit refuses a call.
                                  maxLength: 128
                                  pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                  type: string
                              type: object
                            key:
                              description: "In place of by: calls are counted together if this gives the same, in CEL, such as jwt.sub."
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: Tells two rate limits in one list apart. A new name starts new counters.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                            renewalPeriod:
                              description: The period, such as 60s.
                              maxLength: 24
                              pattern: ^(0|[1-9]\d{0,8})(\.\d+)?(ms|[smhd])(\d{1,9}(\.\d+)?(ms|[smhd]))*$
                              type: string
                              x-kubernetes-validations:
                              - message: write a duration like 90s, 15m, 1h30m or 30d, of a second or more
                                rule: >-
                                  duration(self) >= duration('1s') || self.contains('d') && self != '0d' ||
                                  self.size() > 7 && self > '1' && !self.endsWith('ms')
                            reserve:
                              description: "For a cost that is known only at a call's end: what to hold until then, in CEL."
                              maxLength: 4096
                              minLength: 1
                              type: string
                            tokens:
                              description: "In place of calls: the tokens that calls to an Api with llm use."
                              format: int64
                              maximum: 1000000000000
                              minimum: 1
                              type: integer
                            window:
                              description: >-
                                A Fixed window (the default) starts with its first call. A Sliding one admits
                                no more than calls in any period, wherever it starts.
                              enum:
                              - Fixed
                              - Sliding
                              type: string
                          required:
                          - renewalPeriod
                          type: object
                          x-kubernetes-validations:
                          - message: give by or key, and not both
                            rule: "!(has(self.by) && has(self.key))"
                          - message: give exactly one of calls, bytes and tokens
                            rule: "(has(self.calls) ? 1 : 0) + (has(self.bytes) ? 1 : 0) + (has(self.tokens) ? 1 : 0) == 1"
                        removeSubscriptionKey:
                          description: "Keeps the key from the backend: removes the Api's key header and query parameter."
                          type: object
                        replaceInBody:
                          description: Replaces every match of a text in the body, while it streams.
                          properties:
                            from:
                              description: The exact text, which is no pattern.
                              maxLength: 1024
                              minLength: 1
                              type: string
                            to:
                              description: It may be empty.
                              maxLength: 8192
                              type: string
                          required:
                          - from
                          - to
                          type: object
                        returnResponse:
                          description: >-
                            Gives the whole response. No later policy runs. In inbound, no backend is
                            called.
                          properties:
                            body:
                              description: The body, as it is.
                              maxLength: 65536
                              type: string
                            bodyExpression:
                              description: The body, in CEL. A map or a list is sent as JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            headerExpressions:
                              additionalProperties:
                                maxLength: 4096
                                minLength: 1
                                type: string
                              description: Further headers, each with its value in CEL.
                              maxProperties: 32
                              type: object
                            headers:
                              additionalProperties:
                                maxLength: 8192
                                pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                type: string
                              description: >-
                                Each header's name and value. A body is text/plain unless Content-Type is among
                                them.
                              maxProperties: 32
                              type: object
                            status:
                              description: "Default: 200."
                              format: int64
                              maximum: 599
                              minimum: 200
                              type: integer
                            statusExpression:
                              description: "In place of status: the same in CEL, such as response.status."
                              maxLength: 4096
                              minLength: 1
                              type: string
                          type: object
                          x-kubernetes-validations:
                          - message: give body or bodyExpression, and not both
                            rule: "!(has(self.body) && has(self.bodyExpression))"
                        rewriteUri:
                          description: Replaces what follows serviceUrl. For an Api or an operation only.
                          properties:
                            copyUnmatchedParams:
                              description: "Whether the call's other query parameters go on: those that neither the urlTemplate nor this policy names. Default: true."
                              type: boolean
                            expression:
                              description: >-
                                The same in CEL, such as "/users/" + jwt.sub. Values that + adds to it are
                                encoded.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            template:
                              description: >-
                                A path and perhaps a query, such as /v2/orders/{id}?view=short. Each {name} is
                                a parameter of the operation's urlTemplate.
                              maxLength: 2048
                              type: string
                          type: object
                          x-kubernetes-validations:
                          - message: give exactly one of template and expression
                            rule: has(self.template) != has(self.expression)
                        sendRequest:
                          description: >-
                            Sends a request of its own to one of the Api's backends. Nothing of the
                            caller's goes along unless it is named here. For an Api or an operation only.
                          properties:
                            backend:
                              description: The name of one of the Api's backends or pools.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                            body:
                              description: The body, as it is.
                              maxLength: 65536
                              type: string
                            bodyExpression:
                              description: The body, in CEL. A map or a list is sent as JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            cache:
                              description: Keeps responses with the status 200.
                              properties:
                                duration:
                                  description: How long a response is kept, such as 30s.
                                  maxLength: 24
                                  pattern: ^(0|[1-9]\d{0,8})(\.\d+)?(ms|[smhd])(\d{1,9}(\.\d+)?(ms|[smhd]))*$
                                  type: string
                                  x-kubernetes-validations:
                                  - message: write a duration like 90s, 15m, 1h30m or 30d, of a second or more
                                    rule: >-
                                      duration(self) >= duration('1s') || self.contains('d') && self != '0d' ||
                                      self.size() > 7 && self > '1' && !self.endsWith('ms')
                                key:
                                  description: >-
                                    In CEL, such as owner. Calls with the same key and URL share a response,
                                    whatever their headers and body. With an empty key, nothing is cached.
                                  maxLength: 4096
                                  minLength: 1
                                  type: string
                              required:
                              - duration
                              - key
                              type: object
                            headers:
                              description: Each as in setHeader.
                              items:
                                description: A header of the request.
                                properties:
                                  existsAction:
                                    description: "What to do if the header is there already. Default: Override."
                                    enum:
                                    - Override
                                    - Skip
                                    - Append
                                    - Delete
                                    type: string
                                  expression:
                                    description: One value in CEL, in place of values. A list or a map is written as JSON.
                                    maxLength: 4096
                                    minLength: 1
                                    type: string
                                  name:
                                    description: >-
                                      The header's name, with no spaces or colon. Framing headers and X-Keygate-* are
                                      refused.
                                    maxLength: 128
                                    pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                    type: string
                                  values:
                                    description: >-
                                      One header line is sent for each, so none may hold a line break. They are
                                      stored in a ConfigMap, so hold no secrets.
                                    items:
                                      maxLength: 8192
                                      pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                      type: string
                                    maxItems: 32
                                    type: array
                                required:
                                - name
                                type: object
                              maxItems: 32
                              type: array
                            ignoreError:
                              description: If no response comes, the variable is null. By default the call gets 502 or 504.
                              type: boolean
                            method:
                              description: "In capitals. Default: POST with a body, and otherwise GET."
                              maxLength: 32
                              pattern: ^[A-Z][A-Z_-]*$
                              type: string
                            path:
                              description: What follows the backend's serviceUrl, as in rewriteUri's template.
                              maxLength: 2048
                              type: string
                            pathExpression:
                              description: >-
                                The same in CEL, such as "/standing/" + owner. Values that + adds to it are
                                encoded.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            timeout:
                              description: "How long each attempt may take, such as 500ms. Default: 10s."
                              maxLength: 24
                              pattern: ^(0|[1-9]\d{0,8})(\.\d+)?(ms|[smhd])(\d{1,9}(\.\d+)?(ms|[smhd]))*$
                              type: string
                            variable:
                              description: >-
                                Later expressions find the response's status, headers, body and json in
                                vars.VARIABLE. Without it, the call goes on at once.
                              maxLength: 128
                              pattern: ^[A-Za-z_][A-Za-z0-9_.-]*$
                              type: string
                          required:
                          - backend
                          type: object
                        setBackend:
                          description: >-
                            Sends the call to one of the Api's backends or pools. For an Api or an
                            operation only.
                          properties:
                            name:
                              description: The name of one of the Api's backends.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                          required:
                          - name
                          type: object
                        setBody:
                          description: "Replaces the body: the request's in inbound, and otherwise the response's."
                          properties:
                            body:
                              description: The body, as it is.
                              maxLength: 65536
                              type: string
                            bodyExpression:
                              description: The body, in CEL. A map or a list is sent as JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                          type: object
                          x-kubernetes-validations:
                          - message: give exactly one of body and bodyExpression
                            rule: has(self.body) != has(self.bodyExpression)
                        setHeader:
                          description: "Sets, adds or deletes a header: the request's in inbound, and otherwise the response's."
                          properties:
                            existsAction:
                              description: "What to do if the header is there already. Default: Override."
                              enum:
                              - Override
                              - Skip
                              - Append
                              - Delete
                              type: string
                            expression:
                              description: One value in CEL, in place of values. A list or a map is written as JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: >-
                                The header's name, with no spaces or colon. Framing headers and X-Keygate-* are
                                refused.
                              maxLength: 128
                              pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                              type: string
                              x-kubernetes-validations:
                              - message: "choose another header: the gateway manages framing headers"
                                rule: "!(self.lowerAscii() in [\"connection\", \"content-length\", \"expect\", \"keep-alive\", \"proxy-connection\", \"te\", \"trailer\", \"transfer-encoding\", \"upgrade\"])"
                              - message: "choose another header: only the gateway sets X-Keygate-* headers"
                                rule: "!self.lowerAscii().startsWith('x-keygate-')"
                            values:
                              description: >-
                                One header line is sent for each, so none may hold a line break. They are
                                stored in a ConfigMap, so hold no secrets.
                              items:
                                maxLength: 8192
                                pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                type: string
                              maxItems: 32
                              type: array
                          required:
                          - name
                          type: object
                          x-kubernetes-validations:
                          - message: "give values or an expression, or existsAction: Delete and neither"
                            rule: "(has(self.existsAction) && self.existsAction == 'Delete' ? 1 : 0) + (has(self.values) && self.values.size() > 0 ? 1 : 0) + (has(self.expression) ? 1 : 0) == 1"
                        setLogField:
                          description: >-
                            Adds a value to fields in the call's line of the access log. Any key in it is
                            masked.
                          properties:
                            expression:
                              description: Its value, in CEL. Numbers, lists and maps keep their type in JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: >-
                                Letters, digits and ._- that name the field. A later policy with this name
                                replaces its value.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                          required:
                          - expression
                          - name
                          type: object
                        setMethod:
                          description: Calls the backend with another method. For an Api or an operation only.
                          properties:
                            method:
                              description: An HTTP method in capitals.
                              maxLength: 32
                              pattern: ^[A-Z][A-Z_-]*$
                              type: string
                              x-kubernetes-validations:
                              - message: "write another method: the gateway opens no tunnels"
                                rule: self != 'CONNECT'
                          required:
                          - method
                          type: object
                        setQueryParameter:
                          description: >-
                            Sets, adds or deletes a query parameter. The rest of the query stays byte for
                            byte.
                          properties:
                            existsAction:
                              description: "What to do if the parameter is there already. Default: Override."
                              enum:
                              - Override
                              - Skip
                              - Append
                              - Delete
                              type: string
                            expression:
                              description: One value in CEL, in place of values. A list or a map is written as JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: "The parameter, as plain text: the gateway encodes it."
                              maxLength: 256
                              minLength: 1
                              type: string
                            values:
                              description: "The parameter is sent once for each, as plain text: the gateway encodes it."
                              items:
                                maxLength: 4096
                                type: string
                              maxItems: 32
                              type: array
                          required:
                          - name
                          type: object
                          x-kubernetes-validations:
                          - message: "give values or an expression, or existsAction: Delete and neither"
                            rule: "(has(self.existsAction) && self.existsAction == 'Delete' ? 1 : 0) + (has(self.values) && self.values.size() > 0 ? 1 : 0) + (has(self.expression) ? 1 : 0) == 1"
                        setVariable:
                          description: Keeps a value, which later expressions find in vars.
                          properties:
                            expression:
                              description: Its value, in CEL.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: >-
                                Letters, digits and _. Expressions read it as vars.NAME, or as vars["NAME"] if
                                it has . or -.
                              maxLength: 128
                              pattern: ^[A-Za-z_][A-Za-z0-9_.-]*$
                              type: string
                          required:
                          - expression
                          - name
                          type: object
                        validateClientCertificate:
                          description: "Refuses calls with 403 unless the caller has a good TLS client certificate. The gateway has to ask for one: see the chart's gateway.tls.clientCertificates."
                          properties:
                            caBundle:
                              description: >-
                                PEM certificates of the authorities to trust. A caller's own certificate may
                                stand here too.
                              maxLength: 65536
                              minLength: 1
                              type: string
                            identities:
                              description: "The certificate has to match one of these. Default: any that the authorities have signed."
                              items:
                                description: A certificate matches if it has all that is named here.
                                minProperties: 1
                                properties:
                                  commonName:
                                    description: The CN of its subject, exactly.
                                    maxLength: 256
                                    minLength: 1
                                    type: string
                                  dnsName:
                                    description: One of its DNS names, in any letter case. A * is no wildcard.
                                    maxLength: 253
                                    minLength: 1
                                    type: string
                                  sha256:
                                    description: "Its SHA-256 fingerprint: 64 hexadecimal digits, with or without colons."
                                    maxLength: 95
                                    pattern: ^[0-9A-Fa-f]{2}(:?[0-9A-Fa-f]{2}){31}$
                                    type: string
                                  uri:
                                    description: One of its URIs, exactly, such as spiffe://example.com/billing.
                                    maxLength: 2048
                                    minLength: 1
                                    type: string
                                type: object
                              maxItems: 256
                              type: array
                          required:
                          - caBundle
                          type: object
                        validateJson:
                          description: >-
                            Checks a JSON body against a JSON Schema. A request that fails gets 400, and a
                            response 502.
                          properties:
                            action:
                              description: "Detect lets the call pass, and writes to its line in the access log. Default: Prevent."
                              enum:
                              - Prevent
                              - Detect
                              type: string
                            checkFormats:
                              description: Also checks each format in the schema, such as date-time or email.
                              type: boolean
                            schema:
                              description: As a mapping, or as JSON text. No $ref is fetched.
                              x-kubernetes-preserve-unknown-fields: true
                          required:
                          - schema
                          type: object
                        validateJwt:
                          description: Refuses calls without a valid token. Later expressions find its claims in jwt.
                          properties:
                            alsoProvidersIssuer:
                              description: Accepts the OpenID provider's own issuer besides those in issuers.
                              type: boolean
                            audiences:
                              description: "The token's aud must include one of these. Empty: any."
                              items:
                                maxLength: 2048
                                type: string
                              maxItems: 64
                              type: array
                            bearerOptional:
                              description: Accepts a token in Authorization with no Bearer before it, too.
                              type: boolean
                            clockSkew:
                              description: "How far the issuer's clock may differ from the gateway's, such as 60s. Default: not at all."
                              maxLength: 24
                              pattern: ^(0|[1-9]\d{0,8})(\.\d+)?(ms|[smhd])(\d{1,9}(\.\d+)?(ms|[smhd]))*$
                              type: string
                              x-kubernetes-validations:
                              - message: write a duration like 90s, 15m, 1h30m or 30d, of a second or more
                                rule: >-
                                  self == '0s' || duration(self) >= duration('1s') || self.contains('d') && self
                                  != '0d' || self.size() > 7 && self > '1' && !self.endsWith('ms')
                            failedMessage:
                              description: "The refusal's message. Default: \"JWT not present.\" or \"Invalid JWT.\""
                              maxLength: 1024
                              type: string
                            failedStatus:
                              description: "The refusal's status. Default: 401."
                              format: int64
                              maximum: 599
                              minimum: 400
                              type: integer
                            headerName:
                              description: "The header that carries the token, with or without Bearer. Default: Authorization, with it."
                              maxLength: 128
                              pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                              type: string
                            issuers:
                              description: "The token's iss must be one of these. Empty: the provider's issuer, or with jwksUrl any."
                              items:
                                maxLength: 2048
                                type: string
                              maxItems: 64
                              type: array
                            jwksUrl:
                              description: A JSON Web Key Set.
                              maxLength: 2048
                              pattern: ^https?://[^\s/?#@]+(/[^\s#]*)?$
                              type: string
                            openidConfigUrl:
                              description: An OpenID provider's discovery document, which names its keys and its issuer.
                              maxLength: 2048
                              pattern: ^https?://[^\s/?#@]+(/[^\s#]*)?$
                              type: string
                            queryParameterName:
                              description: The query parameter that carries the token, in place of a header.
                              maxLength: 256
                              minLength: 1
                              type: string
                            requiredClaims:
                              description: Claims that the token must have.
                              items:
                                properties:
                                  match:
                                    description: Whether it must hold All (the default) or Any of the values.
                                    enum:
                                    - All
                                    - Any
                                    type: string
                                  name:
                                    description: >-
                                      A claim, or if none has this name, the way to a nested one, such as
                                      realm_access.roles.
                                    maxLength: 256
                                    minLength: 1
                                    type: string
                                  separator:
                                    description: Splits a text claim into values, as " " does for scope.
                                    maxLength: 8
                                    minLength: 1
                                    type: string
                                  values:
                                    description: "Values that the claim must hold. Empty: it only has to be there."
                                    items:
                                      maxLength: 1024
                                      type: string
                                    maxItems: 128
                                    type: array
                                required:
                                - name
                                type: object
                              maxItems: 32
                              type: array
                          type: object
                          x-kubernetes-validations:
                          - message: give exactly one of openidConfigUrl and jwksUrl
                            rule: has(self.openidConfigUrl) != has(self.jwksUrl)
                          - message: give headerName or queryParameterName, and not both
                            rule: "!(has(self.headerName) && has(self.queryParameterName))"
                        when:
                          description: >-
                            A condition in CEL, such as header("X-Canary") == "1". The policy runs only if
                            it holds.
                          maxLength: 4096
                          minLength: 1
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: give exactly one policy in each item
                        rule: "(has(self.cache) ? 1 : 0) + (has(self.checkHeader) ? 1 : 0) + (has(self.concurrencyLimit) ? 1 : 0) + (has(self.convertBody) ? 1 : 0) + (has(self.cors) ? 1 : 0) + (has(self.editJson) ? 1 : 0) + (has(self.ipFilter) ? 1 : 0) + (has(self.quota) ? 1 : 0) + (has(self.rateLimit) ? 1 : 0) + (has(self.removeSubscriptionKey) ? 1 : 0) + (has(self.replaceInBody) ? 1 : 0) + (has(self.returnResponse) ? 1 : 0) + (has(self.rewriteUri) ? 1 : 0) + (has(self.sendRequest) ? 1 : 0) + (has(self.setBackend) ? 1 : 0) + (has(self.setBody) ? 1 : 0) + (has(self.setHeader) ? 1 : 0) + (has(self.setLogField) ? 1 : 0) + (has(self.setMethod) ? 1 : 0) + (has(self.setQueryParameter) ? 1 : 0) + (has(self.setVariable) ? 1 : 0) + (has(self.validateClientCertificate) ? 1 : 0) + (has(self.validateJson) ? 1 : 0) + (has(self.validateJwt) ? 1 : 0) == 1"
                      - message: "remove when: cors applies before any policy runs"
                        rule: "!(has(self.when) && has(self.cors))"
                      - message: move rewriteUri to an Api or an operation
                        rule: "!has(self.rewriteUri)"
                      - message: move setMethod to an Api or an operation
                        rule: "!has(self.setMethod)"
                      - message: move setBackend to an Api or an operation
                        rule: "!has(self.setBackend)"
                      - message: move sendRequest to an Api or an operation
                        rule: "!has(self.sendRequest)"
                      - message: move cache to an Api or an operation
                        rule: "!has(self.cache)"
                    maxItems: 32
                    type: array
                    x-kubernetes-validations:
                    - message: give each rateLimit its own name
                      rule: "self.all(p, !has(p.rateLimit) || self.exists_one(q, has(q.rateLimit) && (has(p.rateLimit.name) ? p.rateLimit.name : '') == (has(q.rateLimit.name) ? q.rateLimit.name : '')))"
                    - message: give each quota its own name
                      rule: "self.all(p, !has(p.quota) || self.exists_one(q, has(q.quota) && (has(p.quota.name) ? p.quota.name : '') == (has(q.quota.name) ? q.quota.name : '')))"
                  onError:
                    description: >-
                      Run in order on a refusal or an error that the gateway responds with itself.
                      Each item holds one policy, and perhaps a when.
                    items:
                      minProperties: 1
                      properties:
                        returnResponse:
                          description: >-
                            Gives the whole response. No later policy runs. In inbound, no backend is
                            called.
                          properties:
                            body:
                              description: The body, as it is.
                              maxLength: 65536
                              type: string
                            bodyExpression:
                              description: The body, in CEL. A map or a list is sent as JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            headerExpressions:
                              additionalProperties:
                                maxLength: 4096
                                minLength: 1
                                type: string
                              description: Further headers, each with its value in CEL.
                              maxProperties: 32
                              type: object
                            headers:
                              additionalProperties:
                                maxLength: 8192
                                pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                type: string
                              description: >-
                                Each header's name and value. A body is text/plain unless Content-Type is among
                                them.
                              maxProperties: 32
                              type: object
                            status:
                              description: "Default: 200."
                              format: int64
                              maximum: 599
                              minimum: 200
                              type: integer
                            statusExpression:
                              description: "In place of status: the same in CEL, such as response.status."
                              maxLength: 4096
                              minLength: 1
                              type: string
                          type: object
                          x-kubernetes-validations:
                          - message: give body or bodyExpression, and not both
                            rule: "!(has(self.body) && has(self.bodyExpression))"
                        setBody:
                          description: "Replaces the body: the request's in inbound, and otherwise the response's."
                          properties:
                            body:
                              description: The body, as it is.
                              maxLength: 65536
                              type: string
                            bodyExpression:
                              description: The body, in CEL. A map or a list is sent as JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                          type: object
                          x-kubernetes-validations:
                          - message: give exactly one of body and bodyExpression
                            rule: has(self.body) != has(self.bodyExpression)
                        setHeader:
                          description: "Sets, adds or deletes a header: the request's in inbound, and otherwise the response's."
                          properties:
                            existsAction:
                              description: "What to do if the header is there already. Default: Override."
                              enum:
                              - Override
                              - Skip
                              - Append
                              - Delete
                              type: string
                            expression:
                              description: One value in CEL, in place of values. A list or a map is written as JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: >-
                                The header's name, with no spaces or colon. Framing headers and X-Keygate-* are
                                refused.
                              maxLength: 128
                              pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                              type: string
                              x-kubernetes-validations:
                              - message: "choose another header: the gateway manages framing headers"
                                rule: "!(self.lowerAscii() in [\"connection\", \"content-length\", \"expect\", \"keep-alive\", \"proxy-connection\", \"te\", \"trailer\", \"transfer-encoding\", \"upgrade\"])"
                              - message: "choose another header: only the gateway sets X-Keygate-* headers"
                                rule: "!self.lowerAscii().startsWith('x-keygate-')"
                            values:
                              description: >-
                                One header line is sent for each, so none may hold a line break. They are
                                stored in a ConfigMap, so hold no secrets.
                              items:
                                maxLength: 8192
                                pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                type: string
                              maxItems: 32
                              type: array
                          required:
                          - name
                          type: object
                          x-kubernetes-validations:
                          - message: "give values or an expression, or existsAction: Delete and neither"
                            rule: "(has(self.existsAction) && self.existsAction == 'Delete' ? 1 : 0) + (has(self.values) && self.values.size() > 0 ? 1 : 0) + (has(self.expression) ? 1 : 0) == 1"
                        setLogField:
                          description: >-
                            Adds a value to fields in the call's line of the access log. Any key in it is
                            masked.
                          properties:
                            expression:
                              description: Its value, in CEL. Numbers, lists and maps keep their type in JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: >-
                                Letters, digits and ._- that name the field. A later policy with this name
                                replaces its value.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                          required:
                          - expression
                          - name
                          type: object
                        setStatus:
                          description: Replaces the response's status.
                          properties:
                            status:
                              description: With 204, 205 or 304, the response loses its body.
                              format: int64
                              maximum: 599
                              minimum: 200
                              type: integer
                          required:
                          - status
                          type: object
                        setVariable:
                          description: Keeps a value, which later expressions find in vars.
                          properties:
                            expression:
                              description: Its value, in CEL.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: >-
                                Letters, digits and _. Expressions read it as vars.NAME, or as vars["NAME"] if
                                it has . or -.
                              maxLength: 128
                              pattern: ^[A-Za-z_][A-Za-z0-9_.-]*$
                              type: string
                          required:
                          - expression
                          - name
                          type: object
                        when:
                          description: >-
                            A condition in CEL, such as header("X-Canary") == "1". The policy runs only if
                            it holds.
                          maxLength: 4096
                          minLength: 1
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: give exactly one policy in each item
                        rule: "(has(self.returnResponse) ? 1 : 0) + (has(self.setBody) ? 1 : 0) + (has(self.setHeader) ? 1 : 0) + (has(self.setLogField) ? 1 : 0) + (has(self.setStatus) ? 1 : 0) + (has(self.setVariable) ? 1 : 0) == 1"
                    maxItems: 32
                    type: array
                  outbound:
                    description: >-
                      Run in order on the backend's response. Each item holds one policy, and perhaps
                      a when.
                    items:
                      minProperties: 1
                      properties:
                        convertBody:
                          description: >-
                            Converts a JSON body to XML, or an XML body to JSON. No DTD and no entity is
                            read.
                          properties:
                            to:
                              description: The new format.
                              enum:
                              - Json
                              - Xml
                              type: string
                          required:
                          - to
                          type: object
                        editJson:
                          description: Removes and sets values in a JSON body. The rest stays as it was written.
                          properties:
                            remove:
                              description: JSON Pointers, such as /items/*/cost, in which * is every item or member.
                              items:
                                maxLength: 1024
                                type: string
                              maxItems: 64
                              type: array
                            set:
                              description: The values to set, after the removals.
                              items:
                                properties:
                                  expression:
                                    description: In place of value, in CEL.
                                    maxLength: 4096
                                    minLength: 1
                                    type: string
                                  path:
                                    description: >-
                                      A JSON Pointer. Objects on the way are created. A final - adds an item to an
                                      array.
                                    maxLength: 1024
                                    type: string
                                  value:
                                    description: Any value but null.
                                    x-kubernetes-preserve-unknown-fields: true
                                required:
                                - path
                                type: object
                              maxItems: 64
                              type: array
                          type: object
                        replaceInBody:
                          description: Replaces every match of a text in the body, while it streams.
                          properties:
                            from:
                              description: The exact text, which is no pattern.
                              maxLength: 1024
                              minLength: 1
                              type: string
                            to:
                              description: It may be empty.
                              maxLength: 8192
                              type: string
                          required:
                          - from
                          - to
                          type: object
                        returnResponse:
                          description: >-
                            Gives the whole response. No later policy runs. In inbound, no backend is
                            called.
                          properties:
                            body:
                              description: The body, as it is.
                              maxLength: 65536
                              type: string
                            bodyExpression:
                              description: The body, in CEL. A map or a list is sent as JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            headerExpressions:
                              additionalProperties:
                                maxLength: 4096
                                minLength: 1
                                type: string
                              description: Further headers, each with its value in CEL.
                              maxProperties: 32
                              type: object
                            headers:
                              additionalProperties:
                                maxLength: 8192
                                pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                type: string
                              description: >-
                                Each header's name and value. A body is text/plain unless Content-Type is among
                                them.
                              maxProperties: 32
                              type: object
                            status:
                              description: "Default: 200."
                              format: int64
                              maximum: 599
                              minimum: 200
                              type: integer
                            statusExpression:
                              description: "In place of status: the same in CEL, such as response.status."
                              maxLength: 4096
                              minLength: 1
                              type: string
                          type: object
                          x-kubernetes-validations:
                          - message: give body or bodyExpression, and not both
                            rule: "!(has(self.body) && has(self.bodyExpression))"
                        rewriteBackendPaths:
                          description: >-
                            Maps a Location that is only a path, and a cookie's Path, from the backend's
                            path to the Api's.
                          type: object
                        rewriteBackendUrls:
                          description: >-
                            Replaces the backend's URL in a response's body with the Api's public URL,
                            while it streams.
                          type: object
                        sendRequest:
                          description: >-
                            Sends a request of its own to one of the Api's backends. Nothing of the
                            caller's goes along unless it is named here. For an Api or an operation only.
                          properties:
                            backend:
                              description: The name of one of the Api's backends or pools.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                            body:
                              description: The body, as it is.
                              maxLength: 65536
                              type: string
                            bodyExpression:
                              description: The body, in CEL. A map or a list is sent as JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            cache:
                              description: Keeps responses with the status 200.
                              properties:
                                duration:
                                  description: How long a response is kept, such as 30s.
                                  maxLength: 24
                                  pattern: ^(0|[1-9]\d{0,8})(\.\d+)?(ms|[smhd])(\d{1,9}(\.\d+)?(ms|[smhd]))*$
                                  type: string
                                  x-kubernetes-validations:
                                  - message: write a duration like 90s, 15m, 1h30m or 30d, of a second or more
                                    rule: >-
                                      duration(self) >= duration('1s') || self.contains('d') && self != '0d' ||
                                      self.size() > 7 && self > '1' && !self.endsWith('ms')
                                key:
                                  description: >-
                                    In CEL, such as owner. Calls with the same key and URL share a response,
                                    whatever their headers and body. With an empty key, nothing is cached.
                                  maxLength: 4096
                                  minLength: 1
                                  type: string
                              required:
                              - duration
                              - key
                              type: object
                            headers:
                              description: Each as in setHeader.
                              items:
                                description: A header of the request.
                                properties:
                                  existsAction:
                                    description: "What to do if the header is there already. Default: Override."
                                    enum:
                                    - Override
                                    - Skip
                                    - Append
                                    - Delete
                                    type: string
                                  expression:
                                    description: One value in CEL, in place of values. A list or a map is written as JSON.
                                    maxLength: 4096
                                    minLength: 1
                                    type: string
                                  name:
                                    description: >-
                                      The header's name, with no spaces or colon. Framing headers and X-Keygate-* are
                                      refused.
                                    maxLength: 128
                                    pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                                    type: string
                                  values:
                                    description: >-
                                      One header line is sent for each, so none may hold a line break. They are
                                      stored in a ConfigMap, so hold no secrets.
                                    items:
                                      maxLength: 8192
                                      pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                      type: string
                                    maxItems: 32
                                    type: array
                                required:
                                - name
                                type: object
                              maxItems: 32
                              type: array
                            ignoreError:
                              description: If no response comes, the variable is null. By default the call gets 502 or 504.
                              type: boolean
                            method:
                              description: "In capitals. Default: POST with a body, and otherwise GET."
                              maxLength: 32
                              pattern: ^[A-Z][A-Z_-]*$
                              type: string
                            path:
                              description: What follows the backend's serviceUrl, as in rewriteUri's template.
                              maxLength: 2048
                              type: string
                            pathExpression:
                              description: >-
                                The same in CEL, such as "/standing/" + owner. Values that + adds to it are
                                encoded.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            timeout:
                              description: "How long each attempt may take, such as 500ms. Default: 10s."
                              maxLength: 24
                              pattern: ^(0|[1-9]\d{0,8})(\.\d+)?(ms|[smhd])(\d{1,9}(\.\d+)?(ms|[smhd]))*$
                              type: string
                            variable:
                              description: >-
                                Later expressions find the response's status, headers, body and json in
                                vars.VARIABLE. Without it, the call goes on at once.
                              maxLength: 128
                              pattern: ^[A-Za-z_][A-Za-z0-9_.-]*$
                              type: string
                          required:
                          - backend
                          type: object
                        setBody:
                          description: "Replaces the body: the request's in inbound, and otherwise the response's."
                          properties:
                            body:
                              description: The body, as it is.
                              maxLength: 65536
                              type: string
                            bodyExpression:
                              description: The body, in CEL. A map or a list is sent as JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                          type: object
                          x-kubernetes-validations:
                          - message: give exactly one of body and bodyExpression
                            rule: has(self.body) != has(self.bodyExpression)
                        setHeader:
                          description: "Sets, adds or deletes a header: the request's in inbound, and otherwise the response's."
                          properties:
                            existsAction:
                              description: "What to do if the header is there already. Default: Override."
                              enum:
                              - Override
                              - Skip
                              - Append
                              - Delete
                              type: string
                            expression:
                              description: One value in CEL, in place of values. A list or a map is written as JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: >-
                                The header's name, with no spaces or colon. Framing headers and X-Keygate-* are
                                refused.
                              maxLength: 128
                              pattern: ^[A-Za-z0-9!#$%&'*+.^_`|~-]+$
                              type: string
                              x-kubernetes-validations:
                              - message: "choose another header: the gateway manages framing headers"
                                rule: "!(self.lowerAscii() in [\"connection\", \"content-length\", \"expect\", \"keep-alive\", \"proxy-connection\", \"te\", \"trailer\", \"transfer-encoding\", \"upgrade\"])"
                              - message: "choose another header: only the gateway sets X-Keygate-* headers"
                                rule: "!self.lowerAscii().startsWith('x-keygate-')"
                            values:
                              description: >-
                                One header line is sent for each, so none may hold a line break. They are
                                stored in a ConfigMap, so hold no secrets.
                              items:
                                maxLength: 8192
                                pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                type: string
                              maxItems: 32
                              type: array
                          required:
                          - name
                          type: object
                          x-kubernetes-validations:
                          - message: "give values or an expression, or existsAction: Delete and neither"
                            rule: "(has(self.existsAction) && self.existsAction == 'Delete' ? 1 : 0) + (has(self.values) && self.values.size() > 0 ? 1 : 0) + (has(self.expression) ? 1 : 0) == 1"
                        setLogField:
                          description: >-
                            Adds a value to fields in the call's line of the access log. Any key in it is
                            masked.
                          properties:
                            expression:
                              description: Its value, in CEL. Numbers, lists and maps keep their type in JSON.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: >-
                                Letters, digits and ._- that name the field. A later policy with this name
                                replaces its value.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                          required:
                          - expression
                          - name
                          type: object
                        setStatus:
                          description: Replaces the response's status.
                          properties:
                            status:
                              description: With 204, 205 or 304, the response loses its body.
                              format: int64
                              maximum: 599
                              minimum: 200
                              type: integer
                          required:
                          - status
                          type: object
                        setVariable:
                          description: Keeps a value, which later expressions find in vars.
                          properties:
                            expression:
                              description: Its value, in CEL.
                              maxLength: 4096
                              minLength: 1
                              type: string
                            name:
                              description: >-
                                Letters, digits and _. Expressions read it as vars.NAME, or as vars["NAME"] if
                                it has . or -.
                              maxLength: 128
                              pattern: ^[A-Za-z_][A-Za-z0-9_.-]*$
                              type: string
                          required:
                          - expression
                          - name
                          type: object
                        validateJson:
                          description: >-
                            Checks a JSON body against a JSON Schema. A request that fails gets 400, and a
                            response 502.
                          properties:
                            action:
                              description: "Detect lets the call pass, and writes to its line in the access log. Default: Prevent."
                              enum:
                              - Prevent
                              - Detect
                              type: string
                            checkFormats:
                              description: Also checks each format in the schema, such as date-time or email.
                              type: boolean
                            schema:
                              description: As a mapping, or as JSON text. No $ref is fetched.
                              x-kubernetes-preserve-unknown-fields: true
                          required:
                          - schema
                          type: object
                        when:
                          description: >-
                            A condition in CEL, such as header("X-Canary") == "1". The policy runs only if
                            it holds.
                          maxLength: 4096
                          minLength: 1
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: give exactly one policy in each item
                        rule: "(has(self.convertBody) ? 1 : 0) + (has(self.editJson) ? 1 : 0) + (has(self.replaceInBody) ? 1 : 0) + (has(self.returnResponse) ? 1 : 0) + (has(self.rewriteBackendPaths) ? 1 : 0) + (has(self.rewriteBackendUrls) ? 1 : 0) + (has(self.sendRequest) ? 1 : 0) + (has(self.setBody) ? 1 : 0) + (has(self.setHeader) ? 1 : 0) + (has(self.setLogField) ? 1 : 0) + (has(self.setStatus) ? 1 : 0) + (has(self.setVariable) ? 1 : 0) + (has(self.validateJson) ? 1 : 0) == 1"
                      - message: move sendRequest to an Api or an operation
                        rule: "!has(self.sendRequest)"
                    maxItems: 32
                    type: array
                type: object
              portal:
                description: "Takes subscribers from the developer portal, whatever allowedSubscribers says. Removing it revokes them: to hide the Product, set published: false."
                properties:
                  approvers:
                    description: The groups that approve, reject and suspend its subscribers in the portal.
                    items:
                      maxLength: 256
                      minLength: 1
                      type: string
                    maxItems: 64
                    type: array
                  groups:
                    description: The groups that see it, as the OpenID provider names them.
                    items:
                      maxLength: 256
                      minLength: 1
                      type: string
                    maxItems: 64
                    type: array
                  visibleTo:
                    default: SignedIn
                    description: "Who sees the Product in the portal: Everyone, those who are SignedIn, or some Groups."
                    enum:
                    - Everyone
                    - SignedIn
                    - Groups
                    type: string
                type: object
                x-kubernetes-validations:
                - message: "give groups with visibleTo: Groups, and only then"
                  rule: >-
                    (has(self.visibleTo) && self.visibleTo == 'Groups') == (has(self.groups) &&
                    self.groups.size() > 0)
              published:
                default: false
                description: Whether the catalogue lists the Product. It never affects keys.
                type: boolean
              subscriptionRequired:
                default: true
                description: "If false, the Product is open: its Apis can be called with no key."
                type: boolean
              subscriptionsLimit:
                description: "How many Subscriptions each other namespace may have; in this namespace and the portal's, each owner. Lowering it displaces none. Unset: no limit."
                format: int64
                maximum: 1000000
                minimum: 0
                type: integer
              terms:
                description: The terms of use, shown in the catalogue.
                maxLength: 65536
                type: string
            type: object
            x-kubernetes-validations:
            - message: "an open product admits everyone: remove approvalRequired and subscriptionsLimit, or set subscriptionRequired: true"
              rule: >-
                self.subscriptionRequired || !(self.approvalRequired ||
                has(self.subscriptionsLimit))
          status:
            default:
              observedGeneration: -1
            description: What the operator made of the Product.
            properties:
              apis:
                description: "The Apis that the Product opens, as namespace/name: those that are served and consent."
                items:
                  maxLength: 317
                  type: string
                maxItems: 2000
                type: array
              conditions:
                description: "Ready: every serving gateway enforces this generation. Stalled: a person has to act. Expiring: a Subscription ends within seven days. RegenerateSetBack: its keys.regenerate is too low to replace a key. Unmatched: an Approval is about no Subscription."
                items:
                  properties:
                    lastTransitionTime:
                      description: When the status last flipped.
                      format: date-time
                      maxLength: 64
                      type: string
                    message:
                      description: The cause and the remedy, for a person.
                      maxLength: 4096
                      type: string
                    observedGeneration:
                      description: The generation that the condition describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, in one word.
                      maxLength: 63
                      type: string
                    status:
                      description: True or False.
                      maxLength: 7
                      type: string
                    type:
                      description: Ready, Stalled, Expiring, RegenerateSetBack or Unmatched.
                      maxLength: 63
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                maxItems: 8
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              observedGeneration:
                default: -1
                description: >-
                  The generation that this status describes; -1 until the operator has seen the
                  object.
                format: int64
                type: integer
            type: object
        required:
        - spec
        title: Product
        type: object
    served: true
    storage: true
    subresources:
      status: {}
