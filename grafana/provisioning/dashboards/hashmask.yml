apiVersion: 1
providers:
  - name: hashmask
    folder: hashmask
    type: file
    options:
      path: /etc/grafana/dashboards
