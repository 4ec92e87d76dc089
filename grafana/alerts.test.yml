# promtool test rules grafana/alerts.test.yml
# Each alert must fire for the job "sick", and not for the job "well", which comes close.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="sick",instance="a"}', values: 1x5 0x20}
      - {series: 'up{job="well",instance="a"}', values: 1x30}
      - {series: 'hashmask_build_info{job="sick",instance="a"}', values: 1x5 stale}
      - {series: 'hashmask_build_info{job="well",instance="a"}', values: 1x30}
      - {series: 'up{job="other",instance="a"}', values: 0x30}
    alert_rule_test:
      - alertname: HashmaskUnreachable
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sick, instance: a, severity: warning}
            exp_annotations: {summary: "a does not answer scrapes."}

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
