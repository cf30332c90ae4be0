# An agent's metrics show its demand, so nothing may connect. Add ingress for your program's own ports.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: search
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: search}
  policyTypes: [Ingress]
