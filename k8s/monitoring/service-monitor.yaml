apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: ldp-aimd
spec:
  # The rules and the dashboard tell relays from the aggregator by the job's name.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {app.kubernetes.io/part-of: ldp-aimd}
  endpoints:
    - {port: http, path: /metrics, interval: 15s}
