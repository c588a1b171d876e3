# Tells Kustomize which fields name other objects, so that it adds a name prefix or suffix to those fields too.
nameReference:
  - kind: Api
    group: keygate.dev
    fieldSpecs:
      - {group: keygate.dev, kind: Product, path: spec/apis/name}
      - {group: keygate.dev, kind: Subscription, path: spec/scope/api/name}
      - {group: keygate.dev, kind: Approval, path: spec/scope/api/name}
  - kind: Product
    group: keygate.dev
    fieldSpecs:
      - {group: keygate.dev, kind: Subscription, path: spec/scope/product/name}
      - {group: keygate.dev, kind: Approval, path: spec/scope/product/name}
  - kind: Secret
    fieldSpecs:
      - {group: keygate.dev, kind: Subscription, path: spec/keys/from/secretName}
