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
    syncOptions: [SkipDryRunOnMissingResource=true]
    retry: {limit: 10}
