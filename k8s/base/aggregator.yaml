# Two aggregators would each hand out the whole capacity. Unlike a Deployment, a StatefulSet starts a
# new pod only when the old one is known to be gone. Raise the replicas only as ../standby does.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ldp-aimd-aggregator
spec:
  replicas: 1
  serviceName: ldp-aimd-aggregator
  # Under the default policy, a pod that cannot start blocks the rollout that would mend it.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-aggregator}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ldp-aimd-aggregator
        app.kubernetes.io/part-of: ldp-aimd
    spec:
      terminationGracePeriodSeconds: 5
      priorityClassName: ldp-aimd
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: aggregator
          image: ldp-aimd:0.1.0
          args:
            - serve
            - /etc/ldp-aimd/pools/pools.toml
            - --listen=0.0.0.0:7070
            - --http=0.0.0.0:7071
            - --log-format=json
          ports:
            - {name: grpc, containerPort: 7070}
            - {name: http, containerPort: 7071}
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
            failureThreshold: 3
          # No CPU limit: throttling would hold up every member's step.
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}   # enough for the default max_members, 10,000
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: pools, mountPath: /etc/ldp-aimd/pools, readOnly: true}
            - {name: tokens, mountPath: /etc/ldp-aimd/tokens, readOnly: true}
      volumes:
        - name: pools
          configMap: {name: ldp-aimd-pools}
        - name: tokens
          secret: {secretName: ldp-aimd-tokens, defaultMode: 0440}
