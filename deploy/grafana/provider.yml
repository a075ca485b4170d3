apiVersion: 1
providers:
  - name: bncd
    type: file
    options:
      path: /etc/grafana/dashboards
