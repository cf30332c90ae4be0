# Three aggregators, of which one leads. Put any folder that builds on ../base in place of ../team.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ldp-aimd
resources:
  - ../team
  - election.yaml
  - disruption-budget.yaml
  - network-policy.yaml
patches:
  - path: replicas.yaml
  - target: {kind: StatefulSet, name: ldp-aimd-aggregator}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: "--election=kubernetes://ldp-aimd"}
