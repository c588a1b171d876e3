# A team's own manifests. They may sync in any order, and before keygate's CRDs are there.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: mobile
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/keygate.git
    targetRevision: main
    path: examples/consumer
  destination:
    server: https://kubernetes.default.svc
    namespace: mobile
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    # Never add Replace=true or Force=true: they recreate a Subscription, with new keys.
    syncOptions:
      - SkipDryRunOnMissingResource=true
      - ApplyOutOfSyncOnly=true # so that a Degraded object holds up no later commit
    retry:
      limit: 10
      refresh: true # a retry takes the latest commit
      backoff: {duration: 5s, factor: 2, maxDuration: 15s}
