# Prometheus's alerting rules for nodes that are scraped as the job "hopbound".
groups:
  - name: hopbound
    rules:
      - alert: HopboundNodeDown
        expr: up{job="hopbound"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not serve, so the queries that need it fail."

      - alert: HopboundFault
        expr: hopbound_fault == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The replicator of {{ $labels.instance }} has a fault. /readyz says which."

      - alert: HopboundQueriesFail
        expr: |
          sum without (query, reason) (rate(hopbound_query_failures_total{reason=~"timeout|peer|fault"}[5m]))
            > 0.01 * sum without (query) (rate(hopbound_query_roots_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Queries on {{ $labels.instance }} fail at more than 1% of the rate of answers."

      # A write can break a bound for the moment that its repair takes, so one violation is no alarm.
      - alert: HopboundBoundViolated
        expr: rate(hopbound_bound_violations_total[5m]) > 0.001 * rate(hopbound_query_roots_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.query }} keeps breaking its bound on {{ $labels.instance }}."

      - alert: HopboundRepairsUnmet
        expr: hopbound_unmet_repairs > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no room for repairs. Apply a plan with more capacity."

      - alert: HopboundReplicasStale
        expr: hopbound_replica_lag_seconds > 30
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is more than 30 s behind server {{ $labels.peer }}."

      - alert: HopboundLogTrimmed
        expr: hopbound_trimmed_peers > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A peer of {{ $labels.instance }} has yet to get its replicas afresh."

      - alert: HopboundBusy
        expr: rate(hopbound_refusals_total[1m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing requests as busy."

      - alert: HopboundCertificateEnds
        expr: hopbound_certificate_expiry_time_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} ends within 14 days. Renew it."

      # Files can be half copied for a moment.
      - alert: HopboundCertificateReloadFails
        expr: hopbound_certificate_reload_failed == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use its revocation list or certificates, so it misses new revocations. Its log says why."
