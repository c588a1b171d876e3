# Generated from crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: subscriptions.keygate.dev
spec:
  group: keygate.dev
  names:
    categories:
    - keygate
    kind: Subscription
    plural: subscriptions
    shortNames:
    - kgsub
    singular: subscription
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.scope
      name: Scope
      type: string
    - jsonPath: .status.state
      name: State
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.secretName
      name: Secret
      type: string
    - jsonPath: .spec.owner
      name: Owner
      priority: 1
      type: string
    - jsonPath: .spec.expiresAt
      name: Expires
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A Subscription is a pair of keys, kept in a Secret, that open a Product or an
          Api.
        properties:
          spec:
            description: What the consumer asks for.
            properties:
              displayName:
                description: A name for people.
                maxLength: 512
                type: string
              expiresAt:
                description: When the keys stop working, such as 2027-01-01T00:00:00Z.
                format: date-time
                maxLength: 64
                type: string
              keys:
                description: Where the keys are kept, and how they change.
                properties:
                  from:
                    description: >-
                      A Secret of yours that supplies primaryKey, secondaryKey or both. The rest is
                      generated.
                    properties:
                      secretName:
                        description: A Secret in this namespace. While it is missing, calls are refused.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - secretName
                    type: object
                  regenerate:
                    description: >-
                      Raising a number above its highest so far replaces that key. Lowering it does
                      nothing.
                    properties:
                      primary:
                        description: Raise this to replace the primary key.
                        format: int64
                        minimum: 0
                        type: integer
                      secondary:
                        description: Raise this to replace the secondary key.
                        format: int64
                        minimum: 0
                        type: integer
                    type: object
                  rotateEvery:
                    description: >-
                      How often to replace the key that is not currentKey, and then move currentKey
                      to it.
                    maxLength: 24
                    pattern: ^(0|[1-9]\d{0,8})(\.\d+)?(ms|[smhd])(\d{1,9}(\.\d+)?(ms|[smhd]))*$
                    type: string
                    x-kubernetes-validations:
                    - message: write a duration like 90s, 15m, 1h30m or 30d, of a second or more
                      rule: >-
                        duration(self) >= duration('1s') || self.contains('d') && self != '0d' ||
                        self.size() > 7 && self > '1' && !self.endsWith('ms')
                  secretName:
                    description: "The Secret that the operator keeps the keys in. Default: <name>-keys. Changing it moves them."
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  secretTemplate:
                    description: Labels and annotations for that Secret. None are copied from the Subscription.
                    properties:
                      annotations:
                        additionalProperties:
                          maxLength: 4000
                          type: string
                        description: The Secret's annotations.
                        maxProperties: 64
                        type: object
                      labels:
                        additionalProperties:
                          maxLength: 63
                          pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                          type: string
                        description: The Secret's labels.
                        maxProperties: 64
                        type: object
                    type: object
                type: object
                x-kubernetes-validations:
                - message: "supplied keys are not rotated: remove rotateEvery, or remove from"
                  rule: "!(has(self.from) && has(self.rotateEvery))"
              owner:
                description: "Who the subscription is for; backends get it in X-Keygate-Owner. Empty: standalone."
                maxLength: 320
                type: string
              scope:
                description: "What the keys open: exactly one of product, api and allApis."
                maxProperties: 1
                minProperties: 1
                properties:
                  allApis:
                    description: Every Api. It counts only in admin namespaces.
                    type: object
                  api:
                    description: One Api.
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
                  product:
                    description: Every Api in a Product, under that Product's policies.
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
                type: object
              state:
                default: Active
                description: >-
                  Suspended and Cancelled refuse calls and keep the keys. Cancelled also gives up
                  the subscription's place under subscriptionsLimit.
                enum:
                - Active
                - Suspended
                - Cancelled
                type: string
            required:
            - scope
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the operator made of the Subscription.
            properties:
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
              currentKey:
                description: Which of the two the Secret's currentKey is.
                enum:
                - primary
                - secondary
                type: string
              history:
                description: The last 50 changes and the last 32 replaced keys, oldest first.
                items:
                  description: One change to a Subscription.
                  properties:
                    by:
                      description: Who did it. It is given only where a consumer cannot have written it.
                      maxLength: 330
                      type: string
                    change:
                      description: >-
                        Created, Approved, Rejected, Suspended, Cancelled, Expired, Blocked, Resumed,
                        ScopeChanged, KeysShown, KeyRegenerated, KeyRotated, KeySupplied or KeyOverwritten.
                      maxLength: 63
                      type: string
                    detail:
                      description: The new scope, the reason for Blocked, or what has suspended it.
                      maxLength: 330
                      type: string
                    fingerprint:
                      description: The start of the SHA-256 of the key that was replaced, for keygate whois.
                      maxLength: 16
                      type: string
                    slot:
                      description: Which key was replaced.
                      enum:
                      - primary
                      - secondary
                      type: string
                    time:
                      description: When it happened, or when the operator saw it.
                      format: date-time
                      maxLength: 64
                      type: string
                  required:
                  - change
                  - time
                  type: object
                maxItems: 82
                type: array
              nextRotation:
                description: When rotateEvery next replaces a key.
                format: date-time
                maxLength: 64
                type: string
              observedGeneration:
                default: -1
                description: >-
                  The generation that this status describes; -1 until the operator has seen the
                  object.
                format: int64
                type: integer
              primaryKey:
                description: The primary key.
                properties:
                  createdAt:
                    description: When the key was generated or supplied.
                    format: date-time
                    maxLength: 64
                    type: string
                  regenerated:
                    description: The highest value of keys.regenerate so far.
                    format: int64
                    minimum: 0
                    type: integer
                  supplied:
                    description: Whether it came from keys.from.
                    type: boolean
                required:
                - createdAt
                type: object
              scope:
                description: "The scope in short: product/NAME, api/NAME or allApis, with NAMESPACE/NAME for another's."
                maxLength: 325
                type: string
              secondaryKey:
                description: The secondary key.
                properties:
                  createdAt:
                    description: When the key was generated or supplied.
                    format: date-time
                    maxLength: 64
                    type: string
                  regenerated:
                    description: The highest value of keys.regenerate so far.
                    format: int64
                    minimum: 0
                    type: integer
                  supplied:
                    description: Whether it came from keys.from.
                    type: boolean
                required:
                - createdAt
                type: object
              secretName:
                description: The Secret that holds primaryKey, secondaryKey and currentKey.
                maxLength: 253
                type: string
              secretVersion:
                description: The resourceVersion of the Secret whose keys every gateway enforces.
                maxLength: 64
                type: string
              state:
                description: Only Active admits calls.
                enum:
                - Submitted
                - Active
                - Suspended
                - Rejected
                - Cancelled
                - Expired
                type: string
            type: object
        required:
        - spec
        title: Subscription
        type: object
    served: true
    storage: true
    subresources:
      status: {}
