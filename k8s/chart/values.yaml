# docs/kubernetes.md walks through these values, and values.schema.json checks them.

# The start of every object's name. By default it is the release's name, with "-ldp-aimd" if that lacks it.
fullnameOverride: ""
nameOverride: ""   # in place of that "ldp-aimd"
# These go on every object and pod.
commonLabels: {}
commonAnnotations: {}

image:
  repository: ldp-aimd
  tag: ""      # by default the chart's appVersion
  digest: ""   # as in sha256:0123...
  pullPolicy: ""
  pullSecrets: []   # names
imagePullSecrets: []   # the same, as a pod has them

# The pools, with the keys of the pools file (docs/files.md). Each team gets an identity and a token.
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

# Teams that every quota pool has, with the keys of the file's [teams]. The gateway serves these.
teams: {}
#  search: {weight: 3}

# The gateway's vendors, with the keys of the file's [upstreams]. Only the gateway's pods get the keys.
upstreams: {}
#  openai:
#    url: https://api.openai.com
#    vendor: openai
#    apiKeySecret: {name: openai, key: key}
#    models: {"*": [llm]}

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

# Run `ldp-aimd check` on the pools file and the agents' files in a Job, before an install, upgrade or rollback changes anything.
check: true

# The aggregator, relays, the gateway and each agent take all of these keys too. Theirs come first: maps are merged with
# these, and lists replace them.
defaults:
  annotations: {}   # of the Deployment or StatefulSet
  podLabels: {}
  podAnnotations: {}
  resources: {}
  env: []
  envFrom: []
  extraArgs: []
  volumes: []
  volumeMounts: []
  serviceAccountName: ""   # the aggregators get an account of their own, or else the chart binds its Role to this one
  automountServiceAccountToken: false
  # Any ids will do, as long as there is an fsGroup. On OpenShift the chart leaves them to the cluster.
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 10001
    runAsGroup: 10001
    fsGroup: 10001
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}
  securityContext:
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: {drop: [ALL]}
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # With `required`, pods are spread evenly over the nodes that can take them, and over zones where possible.
  spread: required
  topologySpreadConstraints: []   # in place of that; the chart adds the labelSelector
  # A pod ends as soon as its calls have. This leaves time for an answer that streams for 10 minutes.
  terminationGracePeriodSeconds: 630
  service: {type: ClusterIP, annotations: {}}   # other keys go into the Service's spec
  podDisruptionBudget: {enabled: true, maxUnavailable: 1}

aggregator:
  enabled: true   # false in a team's own namespace
  replicas: 3     # one leads, and the others stand by
  # A lost leader is replaced after this time. It must be over twice what the API server takes to answer.
  electionLease: 3s
  # There is no CPU limit, since throttling would hold up every member. 1Gi is enough for 10,000 members.
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 1Gi}
  automountServiceAccountToken: true
  terminationGracePeriodSeconds: 5

# One proxy for all of `teams`, to the `upstreams`.
gateway:
  enabled: false
  replicas: 2
  autoscaling: {enabled: false, minReplicas: 2, maxReplicas: 10, targetCPUUtilizationPercentage: 70}
  config: {}   # the keys of the file's [gateway], such as on_expiry
  serviceTls: true   # as for an agent
  serviceTlsSecret: ""
  # It exposes only /proxy, and always with TLS. Without a tlsSecret, the controller shows its default certificate.
  ingress: {enabled: false, className: "", host: "", tlsSecret: "", annotations: {}}
  resources:
    requests: {cpu: 500m, memory: 256Mi}
    limits: {memory: 1Gi}

relays:
  enabled: false
  minReplicas: 2
  maxReplicas: 20
  # Scaling needs the metrics server. Streams stay where they are, so a new relay must be there before its members.
  autoscaling: {enabled: true, targetCPUUtilizationPercentage: 50}
  # Relays are replaced one at a time and this far apart, which must be more than the longest pool's lease.
  minReadySeconds: 40
  # A relay can use about one core.
  resources:
    requests: {cpu: "1", memory: 256Mi}
    limits: {memory: 1Gi}
  spread: preferred
  terminationGracePeriodSeconds: 10

# Agent services, by the name of their team. Each takes the keys of `agentDefaults`.
agents: {}
#  search:
#    config: {pool: llm}

agentDefaults:
  # The keys of the agent file (docs/files.md), which the chart keeps in a Secret. It adds `team` and the paths
  # of the secrets. If this release has the aggregator, it also adds `aggregator`, and `pool` for a team that is in only one.
  # For a pool without teams, give any `name`. The chart then adds no `team`, and each agent joins under the name of its pod.
  config: {}
  # A Secret of yours whose key agent.toml is the whole file, or a ConfigMap if the file holds no cost or weight. For `serviceTls`,
  # that file needs service_tls = {cert = "/etc/ldp-aimd/service-tls/tls.crt", key = "/etc/ldp-aimd/service-tls/tls.key"}.
  existingConfigSecret: ""
  existingConfigMap: ""
  # The team's token. Only a release that has the aggregator may leave it out.
  tokenSecret: {name: "", key: token}
  # A Secret with the aggregator's ca.crt, and with tls.crt and tls.key if `tls.clientCertificates` is on.
  tlsSecret: ""
  # A Secret whose key `token` callers must present. By default one is generated, named as the workload.
  serviceTokenSecret: ""
  # All that reaches the agent over the network uses TLS. A sidecar's program needs none. Turn it off only where a mesh encrypts.
  serviceTls: true
  # A Secret with its tls.crt, tls.key and ca.crt. By default one is generated, named SERVICE-service-tls.
  serviceTlsSecret: ""
  name: ""          # of the workload; by default FULLNAME-TEAM
  serviceName: ""   # by default the same
  # replicas: 2     # by default 1 for a private agent or a file of yours, since each replica spends a whole budget
  autoscaling: {enabled: false, minReplicas: 2, maxReplicas: 10, targetCPUUtilizationPercentage: 70}
  # Your program's containers. With any, the agent is their sidecar, at 127.0.0.1:7072 and 127.0.0.1:7073.
  containers: []
  # With a size, each pod has a volume at /var/lib/ldp-aimd. An agent whose `config` needs a ledger gets 1Gi by default.
  ledger: {size: "", storageClassName: ""}
  resources:
    requests: {cpu: 100m, memory: 192Mi}
    limits: {memory: 384Mi}

tls:
  # Turn this off only where a mesh encrypts the traffic, because every token crosses the network.
  enabled: true
  # A Secret with the aggregators' tls.crt, tls.key and ca.crt. By default one is generated, which lasts ten years.
  existingSecret: ""
  certManager: false   # have cert-manager issue and renew the certificates, from an authority for this release
  # Members must present a certificate of that authority. Without an existingSecret this uses cert-manager.
  clientCertificates: false

networkPolicy:
  enabled: true
  # A policy sees the port behind the API server's Service, which varies from one cluster to another.
  apiServerPorts: [443, 6443, 8443, 16443]
  extraMembers: []   # peers that may join besides labelled pods, such as the ipBlock of members outside the cluster

# This needs the Prometheus operator.
monitoring:
  enabled: false
  namespace: monitoring   # where Prometheus runs
  labels: {}              # by which your Prometheus selects ServiceMonitors and rules
  # The rules and the dashboard cover every release in every namespace, so turn them off in all releases but one.
  # Each release still has its own LdpAimdAggregatorDown.
  rules: true
  dashboard: true
  manualUrl: ""     # where you keep the repository, with a slash at the end; it starts each alert's runbook_url
  alertLabels: {}   # for every alert
  alerts: {}
  #  LdpAimdTeamHasNoAgent: {enabled: false}
  #  LdpAimdCallsRefused: {for: 15m, labels: {severity: warning}}
