# Every member depends on these pods, so they are evicted after ordinary ones.
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: ldp-aimd
value: 1000000
