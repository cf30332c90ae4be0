# One replica, since one process holds a name. In a rollout the new pod is ready while it waits for the
# name, and takes over when the old one stops.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ldp-aimd-search
spec:
  replicas: 1
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-search}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ldp-aimd-search
        app.kubernetes.io/part-of: ldp-aimd
        ldp-aimd/member: "true"
    spec:
      terminationGracePeriodSeconds: 10
      priorityClassName: ldp-aimd
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agent
          image: ldp-aimd:0.1.0
          args:
            - agent
            - /etc/ldp-aimd/agent/agent.toml
            - --listen=0.0.0.0:7072
            - --http=0.0.0.0:7073
            - --keep-trying
            - --log-format=json
          ports:
            - {name: grpc, containerPort: 7072}
            - {name: http, containerPort: 7073}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 4
            timeoutSeconds: 3
          resources:
            requests: {cpu: 250m, memory: 192Mi}
            limits: {memory: 384Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: agent, mountPath: /etc/ldp-aimd/agent, readOnly: true}
            - {name: tokens, mountPath: /etc/ldp-aimd/tokens, readOnly: true}
            - {name: service, mountPath: /etc/ldp-aimd/service, readOnly: true}
      volumes:
        - name: agent
          configMap: {name: search-agent}
        - name: tokens
          secret:
            secretName: ldp-aimd-tokens
            defaultMode: 0440
            items: [{key: search, path: search}]
        - name: service
          secret: {secretName: search-agent, defaultMode: 0440}
