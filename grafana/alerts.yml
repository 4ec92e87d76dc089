# Prometheus alert rules. They take each `job` of nodes to be one cluster.
groups:
  - name: hashmask
    rules:
      # A dead process has no metrics to say what it was. So these two rules carry their own last result forward for as
      # long as a target fails its scrapes, and go by the job's name for one that has never answered.
      - record: instance:hashmask_process:known
        expr: |
          group by (job, instance) (
            hashmask_build_info
            or up{job=~"hashmask.*"}
            or (last_over_time(instance:hashmask_process:known[1h]) and on (job, instance) up == 0)
          )

      - record: instance:hashmask_node:known
        expr: |
          group by (job, instance) (
            hashmask_node_leased
            or up{job=~"hashmask-node.*"}
            or (last_over_time(instance:hashmask_node:known[1h]) and on (job, instance) up == 0)
          )

      - alert: HashmaskUnreachable
        expr: up == 0 and on (job, instance) instance:hashmask_process:known
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      # The hour covers service discovery, which may drop dead targets altogether.
      - alert: HashmaskNoQuorum
        expr: |
          group by (job) (last_over_time(instance:hashmask_node:known[1h]))
          unless on (job) hashmask_node_leased == 1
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

      # Only a pending server has a copy that can stall. One that lists no keys stays in the copy phase by design.
      - alert: HashmaskImportStalled
        expr: |
          max by (job) (hashmask_cluster_import_phase{phase="copy"}) == 1
          and max by (job) (hashmask_cluster_import_servers{state="pending"}) > 0
          and max by (job) (hashmask_cluster_import_listed_keys + hashmask_cluster_import_copied_keys)
          == max by (job) (hashmask_cluster_import_listed_keys offset 5m + hashmask_cluster_import_copied_keys offset 5m)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The import into {{ $labels.job }} lists and copies nothing. Run `hashmask cluster status`."

      - alert: HashmaskImportServerAbandoned
        expr: max by (job) (hashmask_cluster_import_servers{state="abandoned"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "The import into {{ $labels.job }} has abandoned an old server. Flush it before any rollback."

      # A cache that is meant to be full evicts a little all the time. For one that must keep every item, make the 0.1 a 0.
      - alert: HashmaskEvicting
        expr: |
          3600 * sum by (job) (rate(hashmask_node_evictions_total{role="primary"}[10m]))
          > 0.1 * sum by (job) (hashmask_node_items{role="primary"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} evicts over a tenth of its items an hour. Add memory or nodes."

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

      - alert: HashmaskDiscoveryFailing
        expr: sum by (job, instance, source) (increase(hashmask_proxy_discovery_lookups_total{outcome="listed"}[5m])) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no list of servers from {{ $labels.source }}, and keeps its last one."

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
