# Two customers whose keys work for every recipe.
apiVersion: keygate.dev/v1alpha1
kind: Product
metadata:
  name: recipes
spec:
  apis:
    - name: backend-key
    - name: cache
    - name: call-out
    - name: one-model
    - name: llm-budget
    - name: mcp-tool
    - name: canary
    - name: failover
    - name: key-or-token
    - name: mock
    - name: mutual-tls
    - name: oauth2
    - name: one-customer
    - name: problem-json
    - name: retired
    - name: rewrite
    - name: tiers
    - name: together
---
apiVersion: keygate.dev/v1alpha1
kind: Subscription
metadata:
  name: acme
spec:
  scope: {product: {name: recipes}}
  keys: {from: {secretName: acme-key}}
---
apiVersion: v1
kind: Secret
metadata:
  name: acme-key
stringData: {primaryKey: acme-example-key}
---
apiVersion: keygate.dev/v1alpha1
kind: Subscription
metadata:
  name: globex
spec:
  scope: {product: {name: recipes}}
  keys: {from: {secretName: globex-key}}
---
apiVersion: v1
kind: Secret
metadata:
  name: globex-key
stringData: {primaryKey: globex-example-key}
