# The sidecars with certificates from cert-manager in place of `ldp-aimd-tokens`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ldp-aimd
resources:
  - ../sidecars
  - certificates.yaml
configMapGenerator:
  - name: ldp-aimd-pools
    behavior: replace
    files: [pools.toml]
    options: {disableNameSuffixHash: true}
  - name: search-agent
    behavior: replace
    files: [agent.toml]
patches:
  - path: mounts.yaml
