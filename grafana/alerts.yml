# Prometheus alert rules. They take each `job` of nodes to be one cluster.
groups:
  - name: hashmask
    rules:
      - alert: HashmaskUnreachable
        expr: up == 0 and on (job, instance) last_over_time(hashmask_build_info[1h])
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: HashmaskNoQuorum
        expr: max by (job) (hashmask_node_leased) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No node of {{ $labels.job }} can serve. Run `hashmask cluster status`."

      # A restart is over sooner.
      - alert: HashmaskNodeDown
        expr: max by (job) (hashmask_cluster_nodes{state="down"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A node of {{ $labels.job }} is down. Start it again, or forget it."

      - alert: HashmaskBucketsWithoutBackup
        expr: max by (job) (hashmask_cluster_unprotected_buckets) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Buckets of {{ $labels.job }} lack a backup, so losing a node can lose items."

      # Not increase(): a restarted node reports 0 and then the old total.
      - alert: HashmaskBucketsLost
        expr: |
          max by (job) (hashmask_cluster_emptied_buckets_total)
          > max by (job) (hashmask_cluster_emptied_buckets_total offset 15m)
        labels: {severity: warning}
        annotations:
          summary: "Buckets of {{ $labels.job }} lost their last copy and restarted empty."

      - alert: HashmaskMovesStuck
        expr: |
          max by (job) (hashmask_cluster_moving_buckets) > 0
          and max by (job) (hashmask_cluster_moves_total + hashmask_cluster_copies_total)
          == max by (job) (hashmask_cluster_moves_total offset 5m + hashmask_cluster_copies_total offset 5m)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Buckets of {{ $labels.job }} are moving, but none arrives."

      - alert: HashmaskReplicationLag
        expr: avg_over_time(hashmask_node_replication_lag_seconds[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Writes on {{ $labels.instance }} wait over 100 ms for a backup."

      - alert: HashmaskProxyFailures
        expr: |
          sum by (job, instance) (rate(hashmask_proxy_requests_total{outcome="error"}[5m]))
          / sum by (job, instance) (rate(hashmask_proxy_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 1% of the requests to {{ $labels.instance }} fail."

      - alert: HashmaskProxySlow
        expr: |
          histogram_quantile(0.99, sum by (job, instance, le) (rate(hashmask_proxy_request_duration_seconds_bucket[5m])))
          > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the requests to {{ $labels.instance }} take more than 50 ms."

      - alert: HashmaskProxyRefusingClients
        expr: sum by (job, instance) (rate(hashmask_proxy_rejected_connections_total[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is at its --max-connections."

      - alert: HashmaskServerDown
        expr: min by (job, server) (hashmask_proxy_server_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Proxies cannot reach the stock server {{ $labels.server }}."

      - alert: HashmaskConfigRefused
        expr: sum by (job, instance) (increase(hashmask_proxy_config_reloads_total{outcome="refused"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a new config and runs on the old one. Its log says why."

      - alert: HashmaskFileDescriptorsLow
        expr: hashmask_process_open_fds / hashmask_process_max_fds > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has used over 90% of its file descriptors."
