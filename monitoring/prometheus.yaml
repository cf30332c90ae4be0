# For a Prometheus outside Kubernetes. Keep the names of the first two jobs: the queries go by them.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [rules.yaml]
scrape_configs:
  - job_name: ldp-aimd-aggregator
    static_configs:
      - targets: ["127.0.0.1:7071"]
  - job_name: ldp-aimd-relay
    static_configs:
      - targets: []
  - job_name: ldp-aimd-agent
    # For agents that have a service_token_file, give one of its tokens:
    # authorization: {credentials_file: agent.token}
    static_configs:
      - targets: ["127.0.0.1:7073"]
