# A team's own manifests. Edit this file to name your own repository.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: mobile
  namespace: flux-system
spec:
  url: https://git.example.com/platform/keygate.git
  ref: {branch: main}
  interval: 1m
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: mobile
  namespace: flux-system
spec:
  sourceRef: {kind: GitRepository, name: mobile}
  path: examples/consumer
  interval: 10m
  prune: true
  deletionPolicy: Orphan # deleting this Kustomization deletes no Subscription, and so no key
  force: false # with true, Flux deletes a Subscription whose manifest has an error
  wait: true
  # Flux takes no new commit while it waits, and the next commit may revoke a key. So these checks
  # keep Flux from waiting for an approval or for a missing object.
  healthCheckExprs:
    - apiVersion: keygate.dev/v1alpha1
      kind: Subscription
      current: &settled >-
        has(status.conditions) && status.conditions.exists(c, c.type == 'Ready' &&
        (c.status == 'True' || c.reason == 'AwaitingApproval'))
      failed: &stuck >-
        has(status.conditions) && status.conditions.exists(c, c.type == 'Ready' &&
        c.status == 'False' && !(c.reason in ['Propagating', 'AwaitingApproval']))
    - apiVersion: keygate.dev/v1alpha1
      kind: Api
      current: *settled
      failed: *stuck
    - apiVersion: keygate.dev/v1alpha1
      kind: Product
      current: *settled
      failed: *stuck
    - apiVersion: keygate.dev/v1alpha1
      kind: Approval
      current: *settled
      failed: *stuck
