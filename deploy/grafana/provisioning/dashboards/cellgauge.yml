apiVersion: 1
providers:
  - name: cellgauge
    folder: cellgauge
    type: file
    options:
      path: /var/lib/grafana/dashboards  # helm/cellgauge/dashboards is mounted here
