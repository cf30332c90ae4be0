apiVersion: v1
kind: Namespace
metadata:
  name: ldp-aimd
  labels:
    pod-security.kubernetes.io/enforce: restricted
