resources:
  - forecast.yaml
