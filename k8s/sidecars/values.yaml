identities: {search: {}}
agents:
  search:
    name: search
    serviceName: search-agent
    config: {name: search}
    existingConfigMap: search-agent
    serviceTokenSecret: search-agent
    ledger: {size: 1Gi}
    spread: preferred
    # This stands in for your program.
    containers:
      - name: program
        image: ldp-aimd:0.3.0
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
      - name: program
        configMap: {name: search-program}
