# Written by `make manifests` from ../chart and values.yaml. Edit those, or patch this in an overlay.
# An agent's metrics show its demand, so only the team's own pods may connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ldp-aimd-search
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-search}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {ldp-aimd/team: "search"}
      ports:
        - port: 7072
        - port: 7073
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ldp-aimd-search
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: ldp-aimd-search}
---
apiVersion: v1
kind: Service
metadata:
  name: ldp-aimd-search
  labels:
    app.kubernetes.io/name: ldp-aimd-agent
    app.kubernetes.io/part-of: ldp-aimd
spec:
  selector: {app.kubernetes.io/name: ldp-aimd-search}
  # A caller settles and releases a permit with the replica that gave it.
  sessionAffinity: ClientIP
  ports:
    - {name: grpc, port: 7072, targetPort: grpc}
    - {name: http, port: 7073, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ldp-aimd-search
spec:
  replicas: 2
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
          # A rollout's extra pod must find a node beside the old ones, and a drained pod must find one at all.
          matchLabelKeys: [pod-template-hash]
          nodeTaintsPolicy: Honor
          labelSelector:
            matchLabels: {app.kubernetes.io/name: ldp-aimd-search}
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      containers:
        - name: agent
          image: "ldp-aimd:0.3.0"
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          args:
            - agent
            - /etc/ldp-aimd/agent/agent.toml
            - --name=$(POD_NAME)
            - --listen=0.0.0.0:7072
            - --http=0.0.0.0:7073
            - --keep-trying
            - --log-format=json
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          ports:
            - {name: grpc, containerPort: 7072}
            - {name: http, containerPort: 7073}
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
          # It goes on serving until every node has heard that the Service has dropped it.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            limits:
              memory: 384Mi
            requests:
              cpu: 100m
              memory: 192Mi
          volumeMounts:
            - {name: agent, mountPath: /etc/ldp-aimd/agent, readOnly: true}
            - {name: service, mountPath: /etc/ldp-aimd/service, readOnly: true}
            - {name: tokens, mountPath: /etc/ldp-aimd/tokens, readOnly: true}
      volumes:
        - configMap:
            name: search-agent
          name: agent
        - name: service
          secret:
            defaultMode: 288
            secretName: search-agent
        - name: tokens
          secret:
            defaultMode: 288
            items:
            - key: search
              path: search
            secretName: ldp-aimd-tokens
