# docs/guides/kubernetes.md walks through these values, and values.schema.json checks them.

# The start of every object's name. By default it is the release's name, with "-ldp-aimd" if that lacks it.
fullnameOverride: ""

image:
  repository: ldp-aimd
  tag: ""   # by default the chart's appVersion
  pullPolicy: ""
  pullSecrets: []   # names

# The pools, with the keys of the pools file (docs/reference/files.md). Each team gets an identity and a token.
# Until you give one, the aggregator serves a pool named `placeholder`, which has no capacity.
pools: {}
#  llm:
#    kind: quota
#    resources:
#      tokens: {capacity: 600000, per: 1m, burst: 100000}
#      usd: {capacity: 5000, resets: month}
#    teams:
#      search: {weight: 3, min: {tokens: "20%"}}
#      batch: {weight: 1}

# More identities, or more keys for a team's, again as in the pools file. Each one's token is generated once,
# unless it has an `existingSecret` or a `certificate`. The identity `operator` is always there.
identities: {}
#  batch:
#    existingSecret: {name: batch-token, key: token}

# Budgets, as POOL.RESOURCE, that may be missing from `pools` though they have been spent from in this period.
retired: []

# A whole pools file, in place of what the chart writes from `pools` and `identities`:
# --set-file poolsFile=pools.toml. The token of each of `identities` is at /etc/ldp-aimd/tokens/NAME.
poolsFile: ""
# A ConfigMap of yours whose key pools.toml is the whole file.
existingPoolsConfigMap: ""
# A Secret of yours with one key for each identity, in place of generated tokens.
existingTokensSecret: ""

# Run `ldp-aimd check` on the pools file and the agents' files in Jobs, before an install, upgrade or rollback changes anything.
check: true

aggregator:
  enabled: true   # false in a team's own namespace
  replicas: 3     # one leads, and the others stand by
  # A lost leader is replaced after this time. It must be over twice what the API server takes to answer.
  electionLease: 3s
  # There is no CPU limit, since throttling would hold up every member. 1Gi is enough for 10,000 members.
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 1Gi}
  # With `required`, a pod waits for a drained node to return, and does not double up on another for good.
  spread: required
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  podLabels: {}
  podAnnotations: {}

relays:
  enabled: false
  minReplicas: 2
  maxReplicas: 20   # scaling needs the metrics server
  # Relays are replaced one at a time and this far apart, which must be more than the longest pool's lease.
  minReadySeconds: 40
  # A relay can use about one core, and the autoscaler's target is half of this request.
  resources:
    requests: {cpu: "1", memory: 256Mi}
    limits: {memory: 1Gi}
  spread: preferred
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  podLabels: {}
  podAnnotations: {}

# Agent services, by the name of their team. Each takes the keys of `agentDefaults`.
agents: {}
#  search:
#    config: {pool: llm}

agentDefaults:
  # The keys of the agent file (docs/reference/files.md). The chart adds `team` and the paths of the secrets. If this
  # release has the aggregator, it also adds `aggregator`, and `pool` for a team that is in only one. For a pool without
  # teams, give any `name`. The chart then adds no `team`, and each agent joins under the name of its pod.
  config: {}
  existingConfigMap: ""   # whose key agent.toml is the whole file
  # The team's token. Only a release that has the aggregator may leave it out.
  tokenSecret: {name: "", key: token}
  # A Secret whose key `token` callers must present. By default one is generated, named as the workload.
  serviceTokenSecret: ""
  # A Secret with the aggregator's ca.crt, and with tls.crt and tls.key if `tls.clientCertificates` is on.
  tlsSecret: ""
  name: ""          # of the workload; by default FULLNAME-TEAM
  serviceName: ""   # by default the same
  replicas: 2
  # Your program's containers. With any, the agent is their sidecar, at 127.0.0.1:7072 and 127.0.0.1:7073.
  containers: []
  volumes: []
  volumeMounts: []   # the agent's own, such as for a vendor's key
  # A private agent keeps its ledger in /var/lib/ldp-aimd. With a size, each pod has a volume for it.
  ledger: {size: "", storageClassName: ""}
  resources:
    requests: {cpu: 100m, memory: 192Mi}
    limits: {memory: 384Mi}
  spread: required
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  podLabels: {}
  podAnnotations: {}

tls:
  enabled: false
  # A Secret with tls.crt, tls.key and ca.crt. Without one, cert-manager makes an authority for this release.
  existingSecret: ""
  clientCertificates: false   # members must present a certificate of that authority

networkPolicy:
  enabled: true
  # A policy sees the port behind the API server's Service, which varies from one cluster to another.
  apiServerPorts: [443, 6443, 8443, 16443]

# This needs the Prometheus operator.
monitoring:
  enabled: false
  namespace: monitoring   # where Prometheus runs
  labels: {}              # by which your Prometheus selects ServiceMonitors and rules
  # The rules and the dashboard cover every namespace, so turn them off in all releases but one.
  rules: true
  dashboard: true
