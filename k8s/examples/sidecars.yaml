# Three replicas of a program share a supply. Each has a private agent as its sidecar, with a ledger on a volume.
pools:
  llm:
    kind: supply
    # A restart shorter than the lease costs no grant. The probes and grace periods fit in it.
    lease: 30s
    resources:
      tokens: {capacity: 30000}
      requests: {capacity: 150}
identities:
  search: {}
agents:
  search:
    name: search
    serviceName: search-agent
    replicas: 3   # each has a budget of its own, so together they reveal up to three times epsilon
    spread: preferred
    config:
      name: search   # each replica joins under the name of its pod
      weight: 3
      privacy: {epsilon: 3, factor: 1.25}
    containers:
      # This stands in for your program. It asks the agent beside it for the grant, and prints it.
      - name: program
        image: ldp-aimd:0.3.0
        command:
          - python3
          - -c
          - |
            import os, pathlib, signal, sys, time, urllib.request

            # Process 1 of a container ignores SIGTERM unless it has a handler.
            signal.signal(signal.SIGTERM, lambda *_: sys.exit())

            while True:
                token = pathlib.Path(os.environ["AGENT_TOKEN_FILE"]).read_text().split()[0]
                url = f"http://{os.environ['AGENT_ADDRESS']}/v1/grant"
                request = urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"})
                try:
                    with urllib.request.urlopen(request, timeout=5) as response:
                        print(response.read().decode().strip(), flush=True)
                except OSError as error:
                    print(f"no grant: {error}", flush=True)
                time.sleep(2)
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
          - {name: service, mountPath: /etc/ldp-aimd/service, readOnly: true}
