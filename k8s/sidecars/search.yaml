# A StatefulSet, because each agent needs a name and a ledger of its own that outlast its pod.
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
  selector:
    matchLabels: {app.kubernetes.io/name: search}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: search
        app.kubernetes.io/part-of: ldp-aimd
        ldp-aimd/member: "true"
    spec:
      terminationGracePeriodSeconds: 10
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      # As a native sidecar the agent starts before the program, and gives its grant back only after
      # the program has ended. It has no readiness probe: a pool's outage must not unready your pods.
      initContainers:
        - name: agent
          restartPolicy: Always
          image: ldp-aimd:0.1.0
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
          ports:
            - {name: agent-http, containerPort: 7073}
          startupProbe:
            httpGet: {path: /healthz, port: agent-http}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: agent-http}
            timeoutSeconds: 3
          resources:
            requests: {cpu: 50m, memory: 192Mi}
            limits: {memory: 384Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: agent, mountPath: /etc/ldp-aimd/agent, readOnly: true}
            - {name: tokens, mountPath: /etc/ldp-aimd/tokens, readOnly: true}
            - {name: service, mountPath: /etc/ldp-aimd/service, readOnly: true}
            - {name: ledger, mountPath: /var/lib/ldp-aimd}
      containers:
        - name: program
          image: ldp-aimd:0.1.0
          command: [python3, /opt/program/program.py]
          env:
            - {name: AGENT_ADDRESS, value: "127.0.0.1:7073"}
            - {name: AGENT_TOKEN_FILE, value: /etc/ldp-aimd/service/token}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: program, mountPath: /opt/program, readOnly: true}
            - {name: service, mountPath: /etc/ldp-aimd/service, readOnly: true}
      volumes:
        - name: agent
          configMap: {name: search-agent}
        - name: program
          configMap: {name: search-program}
        - name: tokens
          secret:
            secretName: ldp-aimd-tokens
            defaultMode: 0440
            items: [{key: search, path: search}]
        - name: service
          secret: {secretName: search-agent, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: ledger
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
