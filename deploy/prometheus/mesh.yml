# In place of prometheus.yml: it finds and scrapes every member of a mesh through the one on this host.
global:
  scrape_interval: 30s
  scrape_timeout: 25s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: bncd
    http_sd_configs:
      - url: http://127.0.0.1:4257/targets
        refresh_interval: 30s
