# For compose.yml.
global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files: [../grafana/alerts.yml]
scrape_configs:
  - job_name: hashmask-nodes
    static_configs:
      - targets: ["node-1:12311", "node-2:12311", "node-3:12311"]
  - job_name: hashmask-proxies
    static_configs:
      - targets: ["proxy:12211"]
