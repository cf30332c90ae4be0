# Three private agents share a quota. The tokens below are public: never use them for anything else.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ldp-aimd
resources:
  - namespace.yaml
  - ../sidecars
replicas:
  - {name: search, count: 3}
secretGenerator:
  - name: ldp-aimd-tokens
    literals: [search=public-demo-token]
  - name: search-agent
    literals: [token=public-demo-service-token]
