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
    static_configs:
      - targets: ["127.0.0.1:7073"]
