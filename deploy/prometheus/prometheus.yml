# For Compose, which mounts helm/cellgauge/rules.yaml beside this file.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yaml

scrape_configs:
  - job_name: cellgauge
    # The name has an address for each replica, so a scaled service is scraped whole.
    dns_sd_configs:
      - names: [worker]
        type: A
        port: 9464
