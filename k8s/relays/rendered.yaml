# Written by `make manifests` from ../chart and values.yaml. Edit those, or patch this in an overlay.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ldp-aimd-relay
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-relay}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {ldp-aimd/member: "true"}
      ports:
        - port: 7070
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: ldp-aimd-aggregator}
      ports:
        - port: 7070
    # DNS may be at any address.
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ldp-aimd-relay
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-relay}
---
apiVersion: v1
kind: Service
metadata:
  name: ldp-aimd-relay
  labels:
    app.kubernetes.io/name: ldp-aimd-relay
    app.kubernetes.io/part-of: ldp-aimd
spec:
  selector: {app.kubernetes.io/name: ldp-aimd-relay}
  ports:
    - {name: grpc, port: 7070, targetPort: grpc}
    - {name: http, port: 7071, targetPort: http}
---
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
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      tolerations:
        # Pods of a lost node are otherwise replaced only after five minutes.
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 30}
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 30}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          # A rollout's extra pod must find a node beside the old ones, and a drained pod must find one at all.
          matchLabelKeys: [pod-template-hash]
          nodeTaintsPolicy: Honor
          labelSelector:
            matchLabels: {app.kubernetes.io/name: ldp-aimd-relay}
      terminationGracePeriodSeconds: 10
      automountServiceAccountToken: false
      containers:
        - name: relay
          image: "ldp-aimd:0.3.0"
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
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
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 4
            timeoutSeconds: 3
            failureThreshold: 3
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: "1"
              memory: 256Mi
          volumeMounts:
            - {name: pools, mountPath: /etc/ldp-aimd/pools, readOnly: true}
            - {name: tokens, mountPath: /etc/ldp-aimd/tokens, readOnly: true}
      volumes:
        - configMap:
            name: ldp-aimd-pools
          name: pools
        - name: tokens
          secret:
            defaultMode: 288
            secretName: ldp-aimd-tokens
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: ldp-aimd-relay
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: ldp-aimd-relay}
  minReplicas: 2
  maxReplicas: 20
  metrics:
    # The target is low because streams stay where they are. A new relay must be there before its members.
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 50}
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 900
      policies:
        - {type: Pods, value: 1, periodSeconds: 300}
