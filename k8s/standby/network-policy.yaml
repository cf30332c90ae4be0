# To the API server, whose address varies. Policies see the port behind its Service, which is often 6443.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ldp-aimd-election
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-aggregator}
  policyTypes: [Egress]
  egress:
    - ports:
        - port: 443
        - port: 6443
