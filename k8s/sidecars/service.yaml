# Only for Prometheus to find the agents by.
apiVersion: v1
kind: Service
metadata:
  name: search-agent
  labels:
    app.kubernetes.io/name: ldp-aimd-agent
    app.kubernetes.io/part-of: ldp-aimd
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: search}
  ports:
    - {name: http, port: 7073, targetPort: agent-http}
