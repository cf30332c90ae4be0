# Only pods with the team's label may call its agent.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ldp-aimd-search
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-search}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {ldp-aimd/team: search}
      ports:
        - port: 7072
        - port: 7073
