# A standby is ready once it can read the Lease, so a rolling update finishes. Members try again until the
# Service gives them the leader.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ldp-aimd-aggregator
spec:
  replicas: 3
  template:
    spec:
      serviceAccountName: ldp-aimd-aggregator
      automountServiceAccountToken: true
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          nodeTaintsPolicy: Honor
          labelSelector:
            matchLabels: {app.kubernetes.io/name: ldp-aimd-aggregator}
