# Alert rules for Prometheus. The thresholds are starting points, and
# docs/monitoring.md says what to do about each alert.
groups:
  - name: nbac
    rules:
      - alert: NbacSplitOutcome
        expr: nbac_contradictions > 0
        labels: {severity: page}
        annotations:
          summary: A forced outcome was contradicted, so participants applied different outcomes.
      - alert: NbacStopped
        expr: nbac_running == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: The node has stopped itself, and its process runs on.
      - alert: NbacNoMajority
        expr: nbac_tolerated_failures < 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: The node reaches too few durable members, so its new transactions abort.
      - alert: NbacInDoubt
        expr: nbac_oldest_in_doubt_seconds > 60
        labels: {severity: page}
        annotations:
          summary: A transaction has been undecided for a minute, and holds its locks.
      - alert: NbacResourceFailing
        expr: nbac_resource_failing_calls > 0 or nbac_resource_recovered == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: Calls to the resource {{ $labels.resource }} keep failing.
      - alert: NbacUnadopted
        expr: nbac_oldest_unadopted_seconds > 60
        labels: {severity: page}
        annotations:
          summary: A replica has died, and no other has finished its branches.
      - alert: NbacMemberDown
        expr: up == 0 and on (job, instance) last_over_time(nbac_stateless[1d]) == 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: A durable member cannot be scraped. A replica that is gone raises no alert.
      - alert: NbacUndialable
        expr: nbac_undialable == 1
        for: 2m
        labels: {severity: ticket}
        annotations:
          summary: Other members cannot dial this node, so it is not ready.
      - alert: NbacUDPBlocked
        expr: nbac_udp_blocked == 1
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: UDP is blocked between this node and the other members.
      - alert: NbacNoRedundancy
        expr: nbac_tolerated_failures == 0 and nbac_stateless == 0
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: One more failure would block transactions.
      - alert: NbacUnfinished
        expr: nbac_oldest_open_seconds > 900
        labels: {severity: ticket}
        annotations:
          summary: A participant has not applied an outcome for 15 minutes.
      - alert: NbacOrphans
        expr: nbac_resource_orphans > 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: The resource {{ $labels.resource }} holds a prepared branch whose outcome no reachable member knows.
      - alert: NbacFailureAborts
        expr: |
          sum by (job, instance) (rate(nbac_transactions_total{cause=~"suspected|restarted|deadline|unavailable"}[5m]))
            > 0.05 * sum by (job, instance) (rate(nbac_transactions_total[5m]))
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Failures, and not refusals, abort over 5% of transactions.
      - alert: NbacOverloaded
        expr: rate(nbac_pool_turned_away_total[5m]) > 0.01 * rate(nbac_pool_admitted_total[5m])
        for: 5m
        labels: {severity: page}
        annotations:
          summary: Over 1% of transactions are turned away for want of a connection to {{ $labels.resource }}.
      - alert: NbacSlowPool
        expr: |
          rate(nbac_pool_wait_seconds_total[5m])
            > 0.1 * (rate(nbac_pool_admitted_total[5m]) + rate(nbac_pool_turned_away_total[5m]))
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Transactions wait over 100 ms on average for a connection to {{ $labels.resource }}.
      - alert: NbacManyRetries
        expr: |
          sum by (job, instance) (rate(nbac_retries_total[5m]))
            > 0.2 * sum by (job, instance) (rate(nbac_transactions_total[5m]))
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Over 20% of tries are repeats of a try that failed.
      - alert: NbacSlowDisk
        expr: histogram_quantile(0.99, rate(nbac_log_sync_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Writes to the log are slow, and every commit waits for them.
