apiVersion: v1
kind: Service
metadata:
  name: ldp-aimd-aggregator
  labels:
    app.kubernetes.io/name: ldp-aimd-aggregator
    app.kubernetes.io/part-of: ldp-aimd
spec:
  selector: {app.kubernetes.io/name: ldp-aimd-aggregator}
  ports:
    - {name: grpc, port: 7070, targetPort: grpc}
    - {name: http, port: 7071, targetPort: http}
