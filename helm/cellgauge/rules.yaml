# Alerts on the pipeline. docs/monitoring.md lists them; deploy/prometheus/rules_test.yaml tests them.
groups:
  - name: cellgauge
    rules:
      - alert: CellgaugeAbsent
        expr: absent(cellgauge_ready)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No cellgauge worker reports.
          description: Do not dispatch on the dashboards. Read the workers' logs; if they run, check the scrape.

      - alert: CellgaugeStageMissing
        expr: >-
          count by (namespace, job, stage) (last_over_time(cellgauge_checkpoint_timestamp_seconds[1d]))
          unless count by (namespace, job, stage) (cellgauge_checkpoint_timestamp_seconds)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No worker runs the stage {{ $labels.stage }} any more.
          description: Its input waits in Kafka. Read the last line of its worker's log, and start it again.

      - alert: CellgaugeNotReady
        expr: cellgauge_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The worker {{ $labels.instance }} has not joined its group or recovered its state.
          description: Check that it reaches Kafka, and that no other worker keeps restarting.

      # Transactions leave a marker or two per partition that count as lag, and are never read.
      - alert: CellgaugeStalled
        expr: cellgauge_lag_messages > 100 and rate(cellgauge_messages_total[2m]) == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The stage {{ $labels.stage }} on {{ $labels.instance }} has input but reads none.
          description: For the sink, check InfluxDB. Otherwise restart the worker, which loses nothing.

      - alert: CellgaugeFallingBehind
        expr: cellgauge_lag_messages > 1000 and deriv(cellgauge_lag_messages[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The lag of {{ $labels.stage }} on {{ $labels.instance }} keeps growing.
          description: Add workers, up to the number of partitions, or give the busiest stage its own.

      - alert: CellgaugeDelayed
        expr: >-
          histogram_quantile(0.95, sum by (namespace, job, le) (rate(cellgauge_delay_seconds_bucket[5m]))) > 600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Results are over ten minutes old when they are stored.
          description: Look at the lag. If there is none, check the gateways' buffers and clocks, or a log is being replayed.

      - alert: CellgaugeCheckpointOld
        expr: time() - cellgauge_checkpoint_timestamp_seconds > 300
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The stage {{ $labels.stage }} on {{ $labels.instance }} has stopped making checkpoints.
          description: Check the Kafka brokers and their disks, and for the sink InfluxDB. Then read the worker's log.

      - alert: CellgaugeSinkFailing
        expr: sum by (namespace, job, kind) (rate(cellgauge_sink_errors_total[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Writes to InfluxDB keep failing: {{ $labels.kind }}."
          description: The worker's log has the reply. Results wait in Kafka while InfluxDB is away; refused points are dead letters.

      - alert: CellgaugeRejecting
        expr: sum by (namespace, job, reason) (rate(cellgauge_rejected_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Input keeps being rejected as {{ $labels.reason }}.
          description: Run `cellgauge dead-letters list`, correct the sender or the fleet file, then replay.

      - alert: CellgaugeNoInput
        expr: sum by (namespace, job) (rate(cellgauge_messages_total{stage=~"denoise|grid"}[10m])) == 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: No telemetry has been read for half an hour.
          description: Check the gateways, and that they send to the raw topics of the workers' prefix.

      - alert: CellgaugeBatteryCritical
        expr: sum by (namespace, job) (increase(cellgauge_alerts_total{severity="critical", state="raised"}[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A battery has raised a critical alert.
          description: Open the fleet dashboard and act on it now. This notice ends after 15 minutes, even if the alert is still open.
