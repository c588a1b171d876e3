# Installs keygate itself. Edit it to name your own copy of this repository, and your own image.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: keygate
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/keygate.git
    targetRevision: main
    path: charts/keygate
    helm:
      valuesObject:
        image:
          repository: registry.example.com/keygate
  destination:
    server: https://kubernetes.default.svc
    namespace: keygate-system
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true]
