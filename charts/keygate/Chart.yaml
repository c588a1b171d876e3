apiVersion: v2
name: keygate
description: API subscriptions and keys for Kubernetes, as an operator and a gateway
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [api-gateway, api-keys, subscriptions]
