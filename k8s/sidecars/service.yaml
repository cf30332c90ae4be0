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
    # A number: before Kubernetes 1.33, a name is not looked up in a native sidecar.
    - {name: http, port: 7073, targetPort: 7073}
