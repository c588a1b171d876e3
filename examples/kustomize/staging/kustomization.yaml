namePrefix: staging-
resources:
  - ../base
configurations:
  - references.yaml
patches:
  - target: {kind: Api, name: forecast}
    patch: |
      - {op: replace, path: /spec/path, value: staging/forecast}
