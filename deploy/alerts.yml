# Prometheus alert rules. They expect the scrape job to be called "dispatcher"; see docs/monitoring.md.
groups:
  - name: dispatcher
    rules:
      - alert: DispatcherDown
        expr: up{job="dispatcher"} == 0 or absent(up{job="dispatcher"})
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The dispatcher is not answering.
          action: Run `systemctl status dispatcher`. Controllers follow their last schedule, then local control.

      - alert: DispatcherUnhealthy
        expr: dispatcher_healthy == 0
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: This hour has no delivered plan, or planning has stopped.
          action: Open the page, or /healthz, for the cause.

      # One alert for each alarm that the daemon raises, with the daemon's own `code` and `severity`.
      - alert: DispatcherAlarm
        expr: dispatcher_alarms{severity="critical"} > 0
        for: 2m
        annotations:
          summary: "The dispatcher raised {{ $labels.code }}."
          action: Open the page for the cause and what to do.

      - alert: DispatcherWarning
        expr: dispatcher_alarms{severity="warning"} > 0
        for: 15m
        annotations:
          summary: "The dispatcher warns of {{ $labels.code }}."
          action: Open the page for the cause and what to do.

      # The daemon cannot judge its own clock, and a wrong one sends the wrong hour's setpoints.
      - alert: DispatcherClockWrong
        expr: abs(dispatcher_time_seconds - timestamp(dispatcher_time_seconds)) > 120
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The dispatcher's clock is over two minutes from Prometheus's.
          action: Run `timedatectl` on both computers.

      # Each start is too short for the rules above to notice.
      - alert: DispatcherRestarting
        expr: changes(process_start_time_seconds{job="dispatcher"}[30m]) >= 3
        labels:
          severity: warning
        annotations:
          summary: The dispatcher has restarted three times or more in half an hour.
          action: Read `journalctl -u dispatcher`.
