# Written by `make manifests` from ../chart and values.yaml. Edit those, or patch this in an overlay.
# An agent's metrics show its demand, so only the team's own pods may connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: search
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: search}
  policyTypes: [Ingress]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: search
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: search}
---
apiVersion: v1
kind: Service
metadata:
  name: search-agent
  labels:
    app.kubernetes.io/name: ldp-aimd-agent
    app.kubernetes.io/part-of: ldp-aimd
spec:
  selector: {app.kubernetes.io/name: search}
  # This is only for Prometheus. Before Kubernetes 1.33, a port's name is not looked up in a native sidecar.
  clusterIP: None
  ports:
    - {name: http, port: 7073, targetPort: 7073}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: search
spec:
  replicas: 2
  serviceName: search-agent
  podManagementPolicy: Parallel
  # A ledger that is lost is a privacy budget spent twice.
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Retain, whenScaled: Retain}
  volumeClaimTemplates:
    - metadata:
        name: ledger
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
  selector:
    matchLabels: {app.kubernetes.io/name: search}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: search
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
          labelSelector:
            matchLabels: {app.kubernetes.io/name: search}
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      initContainers:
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
            - --listen=127.0.0.1:7072
            - --http=0.0.0.0:7073
            - --keep-trying
            - --log-format=json
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          # As a native sidecar the agent starts before the program and ends after it. It has no readiness probe,
          # since a pool's outage must not take your pods out of service.
          restartPolicy: Always
          ports:
            - {name: agent-http, containerPort: 7073}
          startupProbe:
            httpGet: {path: /healthz, port: agent-http}
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: agent-http}
            periodSeconds: 4
            timeoutSeconds: 3
            failureThreshold: 3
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
            - {name: ledger, mountPath: /var/lib/ldp-aimd}
      containers:
        - command:
          - python3
          - /opt/program/program.py
          env:
          - name: AGENT_ADDRESS
            value: 127.0.0.1:7073
          - name: AGENT_TOKEN_FILE
            value: /etc/ldp-aimd/service/token
          image: ldp-aimd:0.3.0
          name: program
          resources:
            limits:
              memory: 64Mi
            requests:
              cpu: 10m
              memory: 32Mi
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop:
              - ALL
            readOnlyRootFilesystem: true
          volumeMounts:
          - mountPath: /opt/program
            name: program
            readOnly: true
          - mountPath: /etc/ldp-aimd/service
            name: service
            readOnly: true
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
        - configMap:
            name: search-program
          name: program
