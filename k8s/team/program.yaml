# Stands in for your program. However many replicas it has, they get the share of the team's agents.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: search
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: search}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: search
        ldp-aimd/team: search
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: program
          image: ldp-aimd:0.3.0
          command: [python3, /opt/program/program.py]
          env:
            - {name: AGENT_ADDRESS, value: "ldp-aimd-search:7072"}
            - {name: AGENT_TOKEN_FILE, value: /etc/ldp-aimd/service/token}
          resources:
            requests: {cpu: 10m, memory: 96Mi}
            limits: {memory: 192Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: program, mountPath: /opt/program, readOnly: true}
            - {name: service, mountPath: /etc/ldp-aimd/service, readOnly: true}
      volumes:
        - name: program
          configMap: {name: search-program}
        - name: service
          secret: {secretName: search-agent, defaultMode: 0440}
