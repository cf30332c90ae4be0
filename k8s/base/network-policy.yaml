# Pods with the member label, in any namespace, may connect. The aggregator itself connects to nothing.
# The HTTP port has no authentication: it stays closed to all but probes and `kubectl port-forward`.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ldp-aimd-aggregator
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-aggregator}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {ldp-aimd/member: "true"}
      ports:
        - port: 7070
