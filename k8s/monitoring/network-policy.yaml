apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ldp-aimd-metrics
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: ldp-aimd}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - port: 7071
        - port: 7073
