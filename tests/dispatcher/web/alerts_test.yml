# Ten quiet minutes, and then everything goes wrong.
rule_files:
  - ../../../deploy/alerts.yml
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="dispatcher"}', values: 1x9 0x30 }
      - { series: dispatcher_healthy, values: 1x4 0 1x3 0x30 }
      - { series: 'dispatcher_alarms{code="broker_down",severity="critical"}', values: 0x4 1 0x3 1x30 }
      - { series: 'dispatcher_alarms{code="plan_degraded",severity="warning"}', values: 0x9 1x30 }
      - { series: dispatcher_time_seconds, values: 0+60x9 0+60x30 }
      - { series: 'process_start_time_seconds{job="dispatcher"}', values: 1x4 2x4 3+1x30 }
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 5m
        exp_samples: []
      - expr: ALERTS
        eval_time: 9m
        exp_samples: []
      - expr: count by (alertname, severity) (ALERTS{alertstate="firing"})
        eval_time: 16m
        exp_samples:
          - { labels: '{alertname="DispatcherDown",severity="critical"}', value: 1 }
          - { labels: '{alertname="DispatcherUnhealthy",severity="critical"}', value: 1 }
          - { labels: '{alertname="DispatcherAlarm",severity="critical"}', value: 1 }
          - { labels: '{alertname="DispatcherClockWrong",severity="critical"}', value: 1 }
          - { labels: '{alertname="DispatcherRestarting",severity="warning"}', value: 1 }
    alert_rule_test:
      - alertname: DispatcherWarning
        eval_time: 26m
        exp_alerts:
          - exp_labels: { code: plan_degraded, severity: warning }
            exp_annotations:
              summary: The dispatcher warns of plan_degraded.
              action: Open the page for the cause and what to do.
  # A job with another name must not leave the site unwatched in silence.
  - interval: 1m
    input_series:
      - { series: 'up{job="other"}', values: 1x5 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - { labels: '{alertname="DispatcherDown"}', value: 1 }
