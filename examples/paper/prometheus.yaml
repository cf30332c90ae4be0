# While run.py runs:  prometheus --config.file examples/paper/prometheus.yaml
global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [../../monitoring/rules.yaml]
scrape_configs:
  - job_name: ldp-aimd-aggregator
    static_configs:
      - targets: ["127.0.0.1:7071"]
  - job_name: ldp-aimd-agent
    static_configs:
      - targets: ["127.0.0.1:7072", "127.0.0.1:7073", "127.0.0.1:7074", "127.0.0.1:7075", "127.0.0.1:7076", "127.0.0.1:7077"]
