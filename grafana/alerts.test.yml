# promtool test rules grafana/alerts.test.yml
# Each alert must fire for the job "sick", and not for the job "well", which comes close.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="sick",instance="a"}', values: 1x5 0x300 1x10}
      - {series: 'up{job="well",instance="a"}', values: 1x320}
      - {series: 'hashmask_build_info{job="sick",instance="a"}', values: 1x5 stale _x299 1x10}
      - {series: 'hashmask_build_info{job="well",instance="a"}', values: 1x320}
      - {series: 'up{job="other",instance="a"}', values: 0x320}
      - {series: 'up{job="removed",instance="a"}', values: 1x5 0x5 stale}
      - {series: 'hashmask_build_info{job="removed",instance="a"}', values: 1x5 stale}
    alert_rule_test:
      - alertname: HashmaskUnreachable
        eval_time: 20m
        exp_alerts: &unreachable
          - exp_labels: {job: sick, instance: a, severity: critical}
            exp_annotations: {summary: "a does not answer scrapes."}
      - {alertname: HashmaskUnreachable, eval_time: 5h, exp_alerts: *unreachable}
      - {alertname: HashmaskUnreachable, eval_time: 5h10m, exp_alerts: []}

  # Every node dies. Dead proxies are no cluster, and one living node of three may have a lease.
  - interval: 1m
    input_series:
      - {series: 'up{job="sick",instance="a"}', values: 1x5 0x300 1x10}
      - {series: 'hashmask_node_leased{job="sick",instance="a"}', values: 1x5 stale _x299 1x10}
      - {series: 'up{job="well",instance="a"}', values: 1x5 0x320}
      - {series: 'hashmask_node_leased{job="well",instance="a"}', values: 1x5 stale}
      - {series: 'up{job="well",instance="b"}', values: 1x320}
      - {series: 'hashmask_node_leased{job="well",instance="b"}', values: 1x320}
      - {series: 'up{job="hashmask-proxies",instance="a"}', values: 1x5 0x320}
      - {series: 'hashmask_build_info{job="hashmask-proxies",instance="a"}', values: 1x5 stale}
    alert_rule_test:
      - alertname: HashmaskNoQuorum
        eval_time: 10m
        exp_alerts: &no_quorum
          - exp_labels: {job: sick, severity: critical}
            exp_annotations: {summary: "No node of sick can serve. Run `hashmask cluster status`."}
      - {alertname: HashmaskNoQuorum, eval_time: 5h, exp_alerts: *no_quorum}
      - {alertname: HashmaskNoQuorum, eval_time: 5h10m, exp_alerts: []}

  # Service discovery drops the dead nodes.
  - interval: 1m
    input_series:
      - {series: 'up{job="sick",instance="a"}', values: 1x5 stale}
      - {series: 'hashmask_node_leased{job="sick",instance="a"}', values: 1x5 stale}
    alert_rule_test:
      - {alertname: HashmaskNoQuorum, eval_time: 20m, exp_alerts: *no_quorum}
      - {alertname: HashmaskNoQuorum, eval_time: 70m, exp_alerts: []}

  # The nodes were dead before Prometheus started.
  - interval: 1m
    input_series:
      - {series: 'up{job="hashmask-nodes",instance="a"}', values: 0x30}
    alert_rule_test:
      - alertname: HashmaskUnreachable
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: hashmask-nodes, instance: a, severity: critical}
            exp_annotations: {summary: "a does not answer scrapes."}
      - alertname: HashmaskNoQuorum
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: hashmask-nodes, severity: critical}
            exp_annotations: {summary: "No node of hashmask-nodes can serve. Run `hashmask cluster status`."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_node_items{job="sick",instance="a",role="primary"}', values: 6000x30}
      - {series: 'hashmask_node_items{job="well",instance="a",role="primary"}', values: 6000x30}
      - {series: 'hashmask_node_evictions_total{job="sick",instance="a",role="primary"}', values: 0+12x30}
      - {series: 'hashmask_node_evictions_total{job="well",instance="a",role="primary"}', values: 0+8x30}
      - {series: 'hashmask_node_evictions_total{job="well",instance="a",role="backup"}', values: 0+500x30}
    alert_rule_test:
      - alertname: HashmaskEvicting
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sick, severity: warning}
            exp_annotations: {summary: "sick evicts over a tenth of its items an hour. Add memory or nodes."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_node_leased{job="sick",instance="a"}', values: 1x5 0x20}
      - {series: 'hashmask_node_leased{job="well",instance="a"}', values: 0x30}
      - {series: 'hashmask_node_leased{job="well",instance="b"}', values: 1x30}
    alert_rule_test:
      - alertname: HashmaskNoQuorum
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, severity: critical}
            exp_annotations: {summary: "No node of sick can serve. Run `hashmask cluster status`."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_cluster_nodes{job="sick",instance="a",state="down"}', values: 0x5 1x20}
      - {series: 'hashmask_cluster_nodes{job="well",instance="a",state="down"}', values: 0x17 1x5}
    alert_rule_test:
      - alertname: HashmaskNodeDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, severity: warning}
            exp_annotations: {summary: "A node of sick is down. Start it again, or forget it."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_cluster_unprotected_buckets{job="sick",instance="a"}', values: 0x5 85x20}
      - {series: 'hashmask_cluster_unprotected_buckets{job="well",instance="a"}', values: 0x15 85x10}
    alert_rule_test:
      - alertname: HashmaskBucketsWithoutBackup
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, severity: warning}
            exp_annotations: {summary: "Buckets of sick lack a backup, so losing a node can lose items."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_cluster_emptied_buckets_total{job="sick",instance="a"}', values: 0x15 9x10}
      - {series: 'hashmask_cluster_emptied_buckets_total{job="well",instance="a"}', values: 9x15 0 9x10}
      - {series: 'hashmask_cluster_emptied_buckets_total{job="well",instance="b"}', values: 9x30}
    alert_rule_test:
      - alertname: HashmaskBucketsLost
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, severity: warning}
            exp_annotations: {summary: "Buckets of sick lost their last copy and restarted empty."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_cluster_moving_buckets{job="sick",instance="a"}', values: 4x30}
      - {series: 'hashmask_cluster_moving_buckets{job="well",instance="a"}', values: 4x30}
      - {series: 'hashmask_cluster_moves_total{job="sick",instance="a"}', values: 7x30}
      - {series: 'hashmask_cluster_moves_total{job="well",instance="a"}', values: 7x30}
      - {series: 'hashmask_cluster_copies_total{job="sick",instance="a"}', values: 7x30}
      - {series: 'hashmask_cluster_copies_total{job="well",instance="a"}', values: 7+1x30}
    alert_rule_test:
      - alertname: HashmaskMovesStuck
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, severity: warning}
            exp_annotations: {summary: "Buckets of sick are moving, but none arrives."}

  # The sick copy stops after 5 minutes, and goes on after 25. One of its nodes restarts meanwhile.
  - interval: 1m
    input_series:
      - {series: 'hashmask_cluster_import_phase{job="sick",instance="a",phase="copy"}', values: 1x30}
      - {series: 'hashmask_cluster_import_servers{job="sick",instance="a",state="pending"}', values: 2x30}
      - {series: 'hashmask_cluster_import_listed_keys{job="sick",instance="a"}', values: 900x30}
      - {series: 'hashmask_cluster_import_copied_keys{job="sick",instance="a"}', values: 0+10x5 50x19 60+10x4}
      - {series: 'hashmask_cluster_import_phase{job="sick",instance="b",phase="copy"}', values: 1x17 0 1x11}
      - {series: 'hashmask_cluster_import_servers{job="sick",instance="b",state="pending"}', values: 2x17 0 2x11}
      - {series: 'hashmask_cluster_import_listed_keys{job="sick",instance="b"}', values: 900x17 0 900x11}
      - {series: 'hashmask_cluster_import_copied_keys{job="sick",instance="b"}', values: 0+10x5 50x11 0 50x6 60+10x4}
      - {series: 'hashmask_cluster_import_phase{job="well",instance="a",phase="copy"}', values: 1x30}
      - {series: 'hashmask_cluster_import_servers{job="well",instance="a",state="pending"}', values: 2x30}
      - {series: 'hashmask_cluster_import_listed_keys{job="well",instance="a"}', values: 900x30}
      - {series: 'hashmask_cluster_import_copied_keys{job="well",instance="a"}', values: 0+1x30}
      - {series: 'hashmask_cluster_import_phase{job="listing",instance="a",phase="copy"}', values: 1x30}
      - {series: 'hashmask_cluster_import_servers{job="listing",instance="a",state="pending"}', values: 2x30}
      - {series: 'hashmask_cluster_import_listed_keys{job="listing",instance="a"}', values: 0+900x30}
      - {series: 'hashmask_cluster_import_copied_keys{job="listing",instance="a"}', values: 0x30}
      - {series: 'hashmask_cluster_import_phase{job="relaying",instance="a",phase="copy"}', values: 0x30}
      - {series: 'hashmask_cluster_import_servers{job="relaying",instance="a",state="pending"}', values: 2x30}
      - {series: 'hashmask_cluster_import_listed_keys{job="relaying",instance="a"}', values: 0x30}
      - {series: 'hashmask_cluster_import_copied_keys{job="relaying",instance="a"}', values: 0x30}
      - {series: 'hashmask_cluster_import_phase{job="on-demand",instance="a",phase="copy"}', values: 1x30}
      - {series: 'hashmask_cluster_import_servers{job="on-demand",instance="a",state="pending"}', values: 0x30}
      - {series: 'hashmask_cluster_import_listed_keys{job="on-demand",instance="a"}', values: 900x30}
      - {series: 'hashmask_cluster_import_copied_keys{job="on-demand",instance="a"}', values: 900x30}
    alert_rule_test:
      - {alertname: HashmaskImportStalled, eval_time: 12m, exp_alerts: []}
      - alertname: HashmaskImportStalled
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, severity: warning}
            exp_annotations: {summary: "The import into sick lists and copies nothing. Run `hashmask cluster status`."}
      - {alertname: HashmaskImportStalled, eval_time: 28m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'hashmask_cluster_import_servers{job="sick",instance="a",state="abandoned"}', values: 0x15 1x10}
      - {series: 'hashmask_cluster_import_servers{job="well",instance="a",state="abandoned"}', values: 0x30}
      - {series: 'hashmask_cluster_import_servers{job="well",instance="a",state="on_demand"}', values: 1x30}
    alert_rule_test:
      - alertname: HashmaskImportServerAbandoned
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, severity: warning}
            exp_annotations: {summary: "The import into sick has abandoned an old server. Flush it before any rollback."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_node_replication_lag_seconds{job="sick",instance="a"}', values: 0.4x30}
      - {series: 'hashmask_node_replication_lag_seconds{job="well",instance="a"}', values: 0.002x30}
    alert_rule_test:
      - alertname: HashmaskReplicationLag
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, instance: a, severity: warning}
            exp_annotations: {summary: "Writes on a wait over 100 ms for a backup."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_proxy_requests_total{job="sick",instance="a",outcome="hit"}', values: 0+1000x30}
      - {series: 'hashmask_proxy_requests_total{job="well",instance="a",outcome="hit"}', values: 0+1000x30}
      - {series: 'hashmask_proxy_requests_total{job="sick",instance="a",outcome="error"}', values: 0+50x30}
      - {series: 'hashmask_proxy_requests_total{job="well",instance="a",outcome="error"}', values: 0+1x30}
    alert_rule_test:
      - alertname: HashmaskProxyFailures
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, instance: a, severity: critical}
            exp_annotations: {summary: "Over 1% of the requests to a fail."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_proxy_request_duration_seconds_bucket{job="sick",instance="a",le="0.05"}', values: 0+900x30}
      - {series: 'hashmask_proxy_request_duration_seconds_bucket{job="well",instance="a",le="0.05"}', values: 0+999x30}
      - {series: 'hashmask_proxy_request_duration_seconds_bucket{job="sick",instance="a",le="0.1"}', values: 0+1000x30}
      - {series: 'hashmask_proxy_request_duration_seconds_bucket{job="well",instance="a",le="0.1"}', values: 0+1000x30}
      - {series: 'hashmask_proxy_request_duration_seconds_bucket{job="sick",instance="a",le="+Inf"}', values: 0+1000x30}
      - {series: 'hashmask_proxy_request_duration_seconds_bucket{job="well",instance="a",le="+Inf"}', values: 0+1000x30}
    alert_rule_test:
      - alertname: HashmaskProxySlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, instance: a, severity: warning}
            exp_annotations: {summary: "Over 1% of the requests to a take more than 50 ms."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_proxy_rejected_connections_total{job="sick",instance="a"}', values: 0+3x30}
      - {series: 'hashmask_proxy_rejected_connections_total{job="well",instance="a"}', values: 3x30}
    alert_rule_test:
      - alertname: HashmaskProxyRefusingClients
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, instance: a, severity: warning}
            exp_annotations: {summary: "a is at its --max-connections."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_proxy_server_up{job="sick",instance="a",server="a"}', values: 1x5 0x20}
      - {series: 'hashmask_proxy_server_up{job="well",instance="a",server="a"}', values: 1x18 0 1x5}
    alert_rule_test:
      - alertname: HashmaskServerDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, server: a, severity: warning}
            exp_annotations: {summary: "Proxies cannot reach the stock server a."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_proxy_config_reloads_total{job="sick",instance="a",outcome="refused"}', values: 0x15 1x10}
      - {series: 'hashmask_proxy_config_reloads_total{job="well",instance="a",outcome="refused"}', values: 1x30}
    alert_rule_test:
      - alertname: HashmaskConfigRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, instance: a, severity: warning}
            exp_annotations: {summary: "a refused a new config and runs on the old one. Its log says why."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_process_open_fds{job="sick",instance="a"}', values: 1000x30}
      - {series: 'hashmask_process_open_fds{job="well",instance="a"}', values: 500x30}
      - {series: 'hashmask_process_max_fds{job="sick",instance="a"}', values: 1024x30}
      - {series: 'hashmask_process_max_fds{job="well",instance="a"}', values: 1024x30}
    alert_rule_test:
      - alertname: HashmaskFileDescriptorsLow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, instance: a, severity: warning}
            exp_annotations: {summary: "a has used over 90% of its file descriptors."}

  - interval: 1m
    input_series:
      - {series: 'hashmask_proxy_discovery_lookups_total{job="sick",instance="a",source="s",outcome="listed"}', values: 0+12x5 60x20}
      - {series: 'hashmask_proxy_discovery_lookups_total{job="sick",instance="a",source="s",outcome="failed"}', values: 0x5 0+12x20}
      - {series: 'hashmask_proxy_discovery_lookups_total{job="well",instance="a",source="s",outcome="listed"}', values: 0+12x30}
    alert_rule_test:
      - alertname: HashmaskDiscoveryFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, instance: a, source: s, severity: warning}
            exp_annotations: {summary: "a gets no list of servers from s, and keeps its last one."}
