# The gateway for two teams, with a vendor's rate limit and a month's budget. Create the vendor's key first:
#   kubectl create secret generic openai --from-literal=key=YOUR-KEY
teams:
  search: {weight: 3}
  batch: {weight: 1}
pools:
  llm:
    kind: quota
    # A restart shorter than the lease costs no member its place. The probes and grace periods fit in it.
    lease: 30s
    resources:
      tokens: {capacity: 600000, per: 1m}
      usd: {capacity: 5000, resets: month}
upstreams:
  openai:
    url: https://api.openai.com
    vendor: openai
    apiKeySecret: {name: openai}
    models: {"*": [llm]}
gateway: {enabled: true}
