apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ldp-aimd-aggregator
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-aggregator}
