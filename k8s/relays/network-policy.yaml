apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ldp-aimd-relay
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-relay}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {ldp-aimd/member: "true"}
      ports:
        - port: 7070
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: ldp-aimd-aggregator}
      ports:
        - port: 7070
    # To any address, since where a cluster keeps its DNS varies.
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
