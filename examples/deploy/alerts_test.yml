# Run with: promtool test rules alerts_test.yml
# Each case lists all the alerts that fire at some moments, so it also shows that no other does.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a healthy witness
    interval: 1m
    input_series:
      - {series: 'up{job="nbac",instance="a"}', values: 1x30}
      - {series: 'nbac_running{job="nbac",instance="a"}', values: 1x30}
      - {series: 'nbac_stateless{job="nbac",instance="a"}', values: 0x30}
      - {series: 'nbac_tolerated_failures{job="nbac",instance="a"}', values: 1x30}
      - {series: 'nbac_contradictions{job="nbac",instance="a"}', values: 0x30}
      - {series: 'nbac_oldest_open_seconds{job="nbac",instance="a"}', values: 1x30}
      - {series: 'nbac_oldest_in_doubt_seconds{job="nbac",instance="a"}', values: 1x30}
      - {series: 'nbac_oldest_unadopted_seconds{job="nbac",instance="a"}', values: 0x30}
      - {series: 'nbac_log_sync_duration_seconds_bucket{job="nbac",instance="a",le="0.004"}', values: 0+100x30}
      - {series: 'nbac_log_sync_duration_seconds_bucket{job="nbac",instance="a",le="0.512"}', values: 0+100x30}
      - {series: 'nbac_log_sync_duration_seconds_bucket{job="nbac",instance="a",le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - {eval_time: 30m, expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})', exp_samples: []}
  - name: a healthy replica, whose callers are often refused
    interval: 1m
    input_series:
      - {series: 'nbac_resource_recovered{job="nbac",instance="a",resource="orders"}', values: 1x30}
      - {series: 'nbac_resource_failing_calls{job="nbac",instance="a",resource="orders"}', values: 0x30}
      - {series: 'nbac_resource_orphans{job="nbac",instance="a",resource="orders"}', values: 0x30}
      - {series: 'nbac_transactions_total{job="nbac",instance="a",outcome="committed",cause="none"}', values: 0+100x30}
      - {series: 'nbac_transactions_total{job="nbac",instance="a",outcome="aborted",cause="refused"}', values: 0+50x30}
    promql_expr_test:
      - {eval_time: 30m, expr: *firing, exp_samples: []}
  - name: a split outcome
    interval: 1m
    input_series:
      - {series: 'nbac_contradictions{job="nbac",instance="a"}', values: 0 1}
    promql_expr_test:
      - {eval_time: 0m, expr: *firing, exp_samples: []}
      - {eval_time: 1m, expr: *firing, exp_samples: [{labels: '{alertname="NbacSplitOutcome"}', value: 1}]}
  - name: a node that has stopped itself
    interval: 1m
    input_series:
      - {series: 'nbac_running{job="nbac",instance="a"}', values: 1 0 0}
    promql_expr_test:
      - {eval_time: 1m, expr: *firing, exp_samples: []}
      - {eval_time: 2m, expr: *firing, exp_samples: [{labels: '{alertname="NbacStopped"}', value: 1}]}
  - name: a lost majority
    interval: 1m
    input_series:
      - {series: 'nbac_tolerated_failures{job="nbac",instance="a"}', values: 1 -1 -1}
    promql_expr_test:
      - {eval_time: 1m, expr: *firing, exp_samples: []}
      - {eval_time: 2m, expr: *firing, exp_samples: [{labels: '{alertname="NbacNoMajority"}', value: 1}]}
  - name: a transaction in doubt
    interval: 1m
    input_series:
      - {series: 'nbac_oldest_in_doubt_seconds{job="nbac",instance="a"}', values: 30 90}
    promql_expr_test:
      - {eval_time: 0m, expr: *firing, exp_samples: []}
      - {eval_time: 1m, expr: *firing, exp_samples: [{labels: '{alertname="NbacInDoubt"}', value: 1}]}
  - name: a resource whose calls fail
    interval: 1m
    input_series:
      - {series: 'nbac_resource_failing_calls{job="nbac",instance="a",resource="orders"}', values: 3x5}
      - {series: 'nbac_resource_recovered{job="nbac",instance="a",resource="orders"}', values: 1x5}
    promql_expr_test:
      - {eval_time: 1m, expr: *firing, exp_samples: []}
      - {eval_time: 2m, expr: *firing, exp_samples: [{labels: '{alertname="NbacResourceFailing"}', value: 1}]}
  - name: a resource that does not recover
    interval: 1m
    input_series:
      - {series: 'nbac_resource_failing_calls{job="nbac",instance="a",resource="orders"}', values: 0x5}
      - {series: 'nbac_resource_recovered{job="nbac",instance="a",resource="orders"}', values: 0x5}
    promql_expr_test:
      - {eval_time: 1m, expr: *firing, exp_samples: []}
      - {eval_time: 2m, expr: *firing, exp_samples: [{labels: '{alertname="NbacResourceFailing"}', value: 1}]}
  - name: a branch that nobody adopts
    interval: 1m
    input_series:
      - {series: 'nbac_oldest_unadopted_seconds{job="nbac",instance="a"}', values: 30 90}
    promql_expr_test:
      - {eval_time: 0m, expr: *firing, exp_samples: []}
      - {eval_time: 1m, expr: *firing, exp_samples: [{labels: '{alertname="NbacUnadopted"}', value: 1}]}
  - name: a witness that has died
    interval: 1m
    input_series:
      - {series: 'up{job="nbac",instance="a"}', values: 1 0x30}
      - {series: 'nbac_stateless{job="nbac",instance="a"}', values: 0 stale}
    promql_expr_test:
      - {eval_time: 5m, expr: *firing, exp_samples: []}
      - {eval_time: 6m, expr: *firing, exp_samples: [{labels: '{alertname="NbacMemberDown"}', value: 1}]}
      - {eval_time: 30m, expr: *firing, exp_samples: [{labels: '{alertname="NbacMemberDown"}', value: 1}]}
  - name: a replica that has died
    interval: 1m
    input_series:
      - {series: 'up{job="nbac",instance="a"}', values: 1 0x30}
      - {series: 'nbac_stateless{job="nbac",instance="a"}', values: 1 stale}
    promql_expr_test:
      - {eval_time: 30m, expr: *firing, exp_samples: []}
  - name: a witness that has lost a peer
    interval: 1m
    input_series:
      - {series: 'nbac_tolerated_failures{job="nbac",instance="a"}', values: 0x30}
      - {series: 'nbac_stateless{job="nbac",instance="a"}', values: 0x30}
    promql_expr_test:
      - {eval_time: 9m, expr: *firing, exp_samples: []}
      - {eval_time: 10m, expr: *firing, exp_samples: [{labels: '{alertname="NbacNoRedundancy"}', value: 1}]}
  - name: a replica that sees the same, and leaves the alert to the witnesses
    interval: 1m
    input_series:
      - {series: 'nbac_tolerated_failures{job="nbac",instance="a"}', values: 0x30}
      - {series: 'nbac_stateless{job="nbac",instance="a"}', values: 1x30}
    promql_expr_test:
      - {eval_time: 30m, expr: *firing, exp_samples: []}
  - name: an outcome that is not applied
    interval: 1m
    input_series:
      - {series: 'nbac_oldest_open_seconds{job="nbac",instance="a"}', values: 0+60x30}
    promql_expr_test:
      - {eval_time: 15m, expr: *firing, exp_samples: []}
      - {eval_time: 16m, expr: *firing, exp_samples: [{labels: '{alertname="NbacUnfinished"}', value: 1}]}
  - name: an orphan
    interval: 1m
    input_series:
      - {series: 'nbac_resource_orphans{job="nbac",instance="a",resource="orders"}', values: 1x30}
    promql_expr_test:
      - {eval_time: 4m, expr: *firing, exp_samples: []}
      - {eval_time: 5m, expr: *firing, exp_samples: [{labels: '{alertname="NbacOrphans"}', value: 1}]}
  - name: a few aborts from failures
    interval: 1m
    input_series:
      - {series: 'nbac_transactions_total{job="nbac",instance="a",outcome="committed",cause="none"}', values: 0+100x30}
      - {series: 'nbac_transactions_total{job="nbac",instance="a",outcome="aborted",cause="suspected"}', values: 0+2x30}
    promql_expr_test:
      - {eval_time: 30m, expr: *firing, exp_samples: []}
  - name: many aborts from failures
    interval: 1m
    input_series:
      - {series: 'nbac_transactions_total{job="nbac",instance="a",outcome="committed",cause="none"}', values: 0+100x30}
      - {series: 'nbac_transactions_total{job="nbac",instance="a",outcome="aborted",cause="suspected"}', values: 0+10x30}
    promql_expr_test:
      - {eval_time: 9m, expr: *firing, exp_samples: []}
      - {eval_time: 15m, expr: *firing, exp_samples: [{labels: '{alertname="NbacFailureAborts"}', value: 1}]}
  - name: a slow disk
    interval: 1m
    input_series:
      - {series: 'nbac_log_sync_duration_seconds_bucket{job="nbac",instance="a",le="0.004"}', values: 0+50x30}
      - {series: 'nbac_log_sync_duration_seconds_bucket{job="nbac",instance="a",le="0.512"}', values: 0+100x30}
      - {series: 'nbac_log_sync_duration_seconds_bucket{job="nbac",instance="a",le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - {eval_time: 9m, expr: *firing, exp_samples: []}
      - {eval_time: 15m, expr: *firing, exp_samples: [{labels: '{alertname="NbacSlowDisk"}', value: 1}]}
  - name: a busy pool that keeps up
    interval: 1m
    input_series:
      - {series: 'nbac_pool_admitted_total{job="nbac",instance="a",resource="orders"}', values: 0+1000x30}
      - {series: 'nbac_pool_turned_away_total{job="nbac",instance="a",resource="orders"}', values: 0+5x30}
      - {series: 'nbac_pool_wait_seconds_total{job="nbac",instance="a",resource="orders"}', values: 0+50x30}
    promql_expr_test:
      - {eval_time: 30m, expr: *firing, exp_samples: []}
  - name: an idle pool
    interval: 1m
    input_series:
      - {series: 'nbac_pool_admitted_total{job="nbac",instance="a",resource="orders"}', values: 0+0x30}
      - {series: 'nbac_pool_turned_away_total{job="nbac",instance="a",resource="orders"}', values: 0+0x30}
      - {series: 'nbac_pool_wait_seconds_total{job="nbac",instance="a",resource="orders"}', values: 0+0x30}
    promql_expr_test:
      - {eval_time: 30m, expr: *firing, exp_samples: []}
  - name: a pool that turns work away
    interval: 1m
    input_series:
      - {series: 'nbac_pool_admitted_total{job="nbac",instance="a",resource="orders"}', values: 0+1000x30}
      - {series: 'nbac_pool_turned_away_total{job="nbac",instance="a",resource="orders"}', values: 0+50x30}
      - {series: 'nbac_pool_wait_seconds_total{job="nbac",instance="a",resource="orders"}', values: 0+50x30}
    promql_expr_test:
      - {eval_time: 4m, expr: *firing, exp_samples: []}
      - {eval_time: 10m, expr: *firing, exp_samples: [{labels: '{alertname="NbacOverloaded"}', value: 1}]}
  - name: a pool that admits nothing
    interval: 1m
    input_series:
      - {series: 'nbac_pool_admitted_total{job="nbac",instance="a",resource="orders"}', values: 0+0x30}
      - {series: 'nbac_pool_turned_away_total{job="nbac",instance="a",resource="orders"}', values: 0+50x30}
      - {series: 'nbac_pool_wait_seconds_total{job="nbac",instance="a",resource="orders"}', values: 0+1x30}
    promql_expr_test:
      - {eval_time: 10m, expr: *firing, exp_samples: [{labels: '{alertname="NbacOverloaded"}', value: 1}]}
  - name: a pool that keeps work waiting
    interval: 1m
    input_series:
      - {series: 'nbac_pool_admitted_total{job="nbac",instance="a",resource="orders"}', values: 0+1000x30}
      - {series: 'nbac_pool_turned_away_total{job="nbac",instance="a",resource="orders"}', values: 0+0x30}
      - {series: 'nbac_pool_wait_seconds_total{job="nbac",instance="a",resource="orders"}', values: 0+300x30}
    promql_expr_test:
      - {eval_time: 9m, expr: *firing, exp_samples: []}
      - {eval_time: 15m, expr: *firing, exp_samples: [{labels: '{alertname="NbacSlowPool"}', value: 1}]}
  - name: a few retries
    interval: 1m
    input_series:
      - {series: 'nbac_transactions_total{job="nbac",instance="a",outcome="committed",cause="none"}', values: 0+100x30}
      - {series: 'nbac_retries_total{job="nbac",instance="a",cause="deadlock"}', values: 0+5x30}
      - {series: 'nbac_retries_total{job="nbac",instance="a",cause="lock-timeout"}', values: 0+5x30}
    promql_expr_test:
      - {eval_time: 30m, expr: *firing, exp_samples: []}
  - name: many retries, of two causes
    interval: 1m
    input_series:
      - {series: 'nbac_transactions_total{job="nbac",instance="a",outcome="committed",cause="none"}', values: 0+100x30}
      - {series: 'nbac_retries_total{job="nbac",instance="a",cause="deadlock"}', values: 0+15x30}
      - {series: 'nbac_retries_total{job="nbac",instance="a",cause="lock-timeout"}', values: 0+15x30}
    promql_expr_test:
      - {eval_time: 9m, expr: *firing, exp_samples: []}
      - {eval_time: 15m, expr: *firing, exp_samples: [{labels: '{alertname="NbacManyRetries"}', value: 1}]}
  - name: a replica that cannot be dialled
    interval: 1m
    input_series:
      - {series: 'nbac_undialable{job="nbac",instance="a"}', values: 1x30}
      - {series: 'nbac_undialable{job="nbac",instance="b"}', values: 0x30}
    promql_expr_test:
      - {eval_time: 1m, expr: *firing, exp_samples: []}
      - {eval_time: 2m, expr: *firing, exp_samples: [{labels: '{alertname="NbacUndialable"}', value: 1}]}
  - name: blocked UDP
    interval: 1m
    input_series:
      - {series: 'nbac_udp_blocked{job="nbac",instance="a"}', values: 1x30}
      - {series: 'nbac_udp_blocked{job="nbac",instance="b"}', values: 0x30}
    promql_expr_test:
      - {eval_time: 29m, expr: *firing, exp_samples: []}
      - {eval_time: 30m, expr: *firing, exp_samples: [{labels: '{alertname="NbacUDPBlocked"}', value: 1}]}
