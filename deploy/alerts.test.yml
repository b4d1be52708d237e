# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: burstline_sink_lost_events_total{sink="app"}
        values: 0x10 40x20
      - series: burstline_mo_connections_total{outcome="refused"}
        values: 0+1x30
      - series: burstline_mo_connections_total{outcome="stored"}
        values: 0+5x5 25x25
    alert_rule_test:
      - { eval_time: 9m, alertname: BurstlineEventsLost, exp_alerts: [] }
      - { eval_time: 15m, alertname: BurstlinePeerRefused, exp_alerts: [] }
      - eval_time: 12m
        alertname: BurstlineEventsLost
        exp_alerts:
          - exp_labels: { severity: critical, sink: app }
            exp_annotations:
              summary: Sink app is past its max_backlog, and events were deleted.
      - eval_time: 28m
        alertname: BurstlinePeerRefused
        exp_alerts:
          - exp_labels: { severity: critical, outcome: refused }
            exp_annotations:
              summary: Peers are refused and nothing is stored. The gateway's address may have changed.
