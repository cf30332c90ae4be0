# Written by `make manifests` from ../chart and values.yaml. Edit those, or patch this in an overlay.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ldp-aimd-aggregator
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-aggregator}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {ldp-aimd/member: "true"}
      ports:
        - port: 7070
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ldp-aimd-election
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-aggregator}
  policyTypes: [Egress]
  egress:
    - ports:
        - port: 443
        - port: 6443
        - port: 8443
        - port: 16443
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ldp-aimd-aggregator
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-aggregator}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ldp-aimd-aggregator
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ldp-aimd-election
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [ldp-aimd]
    verbs: [get, create, update]
  # The leader creates the store itself, so that no upgrade, rollback or uninstall touches it.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [ldp-aimd-store]
    verbs: [get, create, patch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ldp-aimd-election
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: ldp-aimd-election}
subjects:
  - {kind: ServiceAccount, name: ldp-aimd-aggregator}
---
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
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ldp-aimd-aggregator
spec:
  replicas: 1
  serviceName: ldp-aimd-aggregator
  # Under the default policy, a pod that cannot start blocks the rollout that would fix it.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-aggregator}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ldp-aimd-aggregator
        app.kubernetes.io/part-of: ldp-aimd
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
          whenUnsatisfiable: DoNotSchedule
          labelSelector:
            matchLabels: {app.kubernetes.io/name: ldp-aimd-aggregator}
      terminationGracePeriodSeconds: 5
      serviceAccountName: ldp-aimd-aggregator
      automountServiceAccountToken: true
      containers:
        - name: aggregator
          image: "ldp-aimd:0.3.0"
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          args:
            - serve
            - /etc/ldp-aimd/pools/pools.toml
            - --listen=0.0.0.0:7070
            - --http=0.0.0.0:7071
            - --log-format=json
            # A lone aggregator holds the election too, so that no scaling or rollback leaves two serving.
            - --election=kubernetes://ldp-aimd
          ports:
            - {name: grpc, containerPort: 7070}
            - {name: http, containerPort: 7071}
          # A new pod must reach the Lease before a rollout goes on. After that it stays in the Service
          # through an outage of the API server, so that members find the next leader at once.
          startupProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /healthz, port: http}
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
              cpu: 250m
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
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata:
  name: ldp-aimd
