# Agents behind relays. The Secret `ldp-aimd-tokens` needs one more key, `relay`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ldp-aimd
resources:
  - ../sidecars
  - relay.yaml
  - service.yaml
  - scaling.yaml
  - network-policy.yaml
configMapGenerator:
  - name: ldp-aimd-pools
    behavior: replace
    files: [pools.toml]
    options: {disableNameSuffixHash: true}
patches:
  - target: {kind: StatefulSet, name: search}
    patch: |
      - {op: add, path: /spec/template/spec/initContainers/0/args/-, value: "--aggregator=ldp-aimd-relay:7070"}
