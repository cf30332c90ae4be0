apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: ldp-aimd-relay
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: ldp-aimd-relay}
  minReplicas: 2
  maxReplicas: 20
  metrics:
    # Low, because streams stay where they are: a new relay must be there before the members who need it.
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 50}
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 900
      policies:
        - {type: Pods, value: 1, periodSeconds: 300}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ldp-aimd-relay
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-relay}
