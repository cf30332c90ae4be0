apiVersion: v1
kind: Service
metadata:
  name: ldp-aimd-search
  labels:
    app.kubernetes.io/name: ldp-aimd-agent
    app.kubernetes.io/part-of: ldp-aimd
spec:
  selector: {app.kubernetes.io/name: ldp-aimd-search}
  ports:
    - {name: grpc, port: 7072, targetPort: grpc}
    - {name: http, port: 7073, targetPort: http}
