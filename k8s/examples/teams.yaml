# A vendor's quota that two teams share, and two agents for each team.
pools:
  llm:
    kind: quota
    # A restart shorter than the lease costs no member its place. The probes and grace periods fit in it.
    lease: 30s
    resources:
      tokens: {capacity: 600000, per: 1m, burst: 100000}
      requests: {capacity: 1200, per: 1m, burst: 200}
    teams:
      search: {weight: 3}
      batch: {weight: 1}
agents:
  search: {}
  batch: {}
