# When a relay goes away its members move to another and keep their grants, but none rises for one lease.
# So relays go one at a time, a lease apart.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ldp-aimd-relay
spec:
  minReadySeconds: 40
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-relay}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ldp-aimd-relay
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
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: ldp-aimd-relay}
      containers:
        - name: relay
          image: ldp-aimd:0.1.0
          args:
            - serve
            - /etc/ldp-aimd/pools/pools.toml
            - --upstream=ldp-aimd-aggregator:7070
            - --listen=0.0.0.0:7070
            - --http=0.0.0.0:7071
            - --keep-trying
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
          # A relay can use about one core, and the autoscaler's target is a part of this request.
          resources:
            requests: {cpu: "1", memory: 256Mi}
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
