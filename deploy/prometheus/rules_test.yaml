# For `promtool test rules`. Each check lists every alert that is firing,
# so a rule that fires on the sound series beside the faulty one fails it.
rule_files:
  - ../../helm/cellgauge/rules.yaml

tests:
  - name: a sound worker raises nothing
    interval: 1m
    input_series:
      - &ready {series: 'cellgauge_ready{instance="a"}', values: 1x60}
      - {series: 'cellgauge_messages_total{stage="denoise"}', values: 0+600x60}
      - {series: 'cellgauge_lag_messages{stage="denoise"}', values: 500x60}
      - {series: 'cellgauge_checkpoint_timestamp_seconds{stage="denoise"}', values: 0+60x60}
      - {series: 'cellgauge_sink_errors_total{kind="unreachable"}', values: 3x60}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 60m}

  - name: the only worker dies
    interval: 1m
    input_series:
      - {series: cellgauge_ready, values: 1x10 stale}
      - {series: 'cellgauge_checkpoint_timestamp_seconds{stage="soc"}', values: 0+60x10 stale}
    promql_expr_test:
      - {expr: &firing 'max without (alertstate) (ALERTS{alertstate="firing"})', eval_time: 14m}
      - expr: *firing
        eval_time: 17m
        exp_samples:
          - {value: 1, labels: '{alertname="CellgaugeAbsent", severity="critical"}'}
          - {value: 1, labels: '{alertname="CellgaugeStageMissing", severity="critical", stage="soc"}'}

  - name: one worker replaces another, and a third never recovers
    interval: 1m
    input_series:
      - {series: 'cellgauge_checkpoint_timestamp_seconds{stage="soc", instance="a"}', values: 0+60x4 stale}
      - {series: 'cellgauge_checkpoint_timestamp_seconds{stage="soc", instance="b"}', values: _x6 360+60x30}
      - {series: 'cellgauge_ready{instance="b"}', values: _x6 0x3 1x30}
      - {series: 'cellgauge_ready{instance="c"}', values: 0x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="CellgaugeNotReady", severity="warning", instance="c"}'}

  - name: one worker stalls, beside one at work and one that is idle
    interval: 1m
    input_series:
      - *ready
      - {series: 'cellgauge_lag_messages{stage="soc", instance="a"}', values: 0+200x10}
      - {series: 'cellgauge_messages_total{stage="soc", instance="a"}', values: 50x10}
      - {series: 'cellgauge_lag_messages{stage="soc", instance="b"}', values: 500x10}
      - {series: 'cellgauge_messages_total{stage="soc", instance="b"}', values: 0+50x10}
      - {series: 'cellgauge_lag_messages{stage="soc", instance="c"}', values: 6x10}
      - {series: 'cellgauge_messages_total{stage="soc", instance="c"}', values: 50x10}
    alert_rule_test:
      - alertname: CellgaugeStalled
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, stage: soc, instance: a}
            exp_annotations:
              summary: The stage soc on a has input but reads none.
              description: For the sink, check InfluxDB. Otherwise restart the worker, which loses nothing.
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {value: 1, labels: '{alertname="CellgaugeStalled", severity="critical", stage="soc", instance="a"}'}

  - name: one stage falls behind while another catches up
    interval: 1m
    input_series:
      - *ready
      - {series: 'cellgauge_lag_messages{stage="soc"}', values: 0+500x30}
      - {series: 'cellgauge_lag_messages{stage="health"}', values: 90000-500x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 15m}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="CellgaugeFallingBehind", severity="warning", stage="soc"}'}

  - name: a tenth of one fleet's results are late, and a hundredth of another's
    interval: 1m
    input_series:
      - *ready
      - {series: 'cellgauge_delay_seconds_bucket{job="a", le="600.0"}', values: 0+90x30}
      - {series: 'cellgauge_delay_seconds_bucket{job="a", le="1800.0"}', values: 0+100x30}
      - {series: 'cellgauge_delay_seconds_bucket{job="a", le="+Inf"}', values: 0+100x30}
      - {series: 'cellgauge_delay_seconds_bucket{job="b", le="600.0"}', values: 0+99x30}
      - {series: 'cellgauge_delay_seconds_bucket{job="b", le="1800.0"}', values: 0+100x30}
      - {series: 'cellgauge_delay_seconds_bucket{job="b", le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="CellgaugeDelayed", severity="warning", job="a"}'}

  - name: InfluxDB stays away, after one refused write
    interval: 1m
    input_series:
      - *ready
      - {series: 'cellgauge_checkpoint_timestamp_seconds{stage="sink"}', values: 0x20}
      - {series: 'cellgauge_sink_errors_total{kind="unreachable"}', values: 0+2x20}
      - {series: 'cellgauge_sink_errors_total{kind="malformed"}', values: 0x10 1x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 5m}
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - {value: 1, labels: '{alertname="CellgaugeSinkFailing", severity="critical", kind="unreachable"}'}
          - {value: 1, labels: '{alertname="CellgaugeCheckpointOld", severity="critical", stage="sink"}'}

  - name: steady rejects, and one burst
    interval: 1m
    input_series:
      - *ready
      - {series: 'cellgauge_rejected_total{reason="unknown_asset"}', values: 0+60x30}
      - {series: 'cellgauge_rejected_total{reason="late"}', values: 0x17 900x13}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="CellgaugeRejecting", severity="warning", reason="unknown_asset"}'}

  - name: the input of one fleet ends, and another has only feeders
    interval: 1m
    input_series:
      - *ready
      - {series: 'cellgauge_messages_total{job="a", stage="denoise"}', values: 0+60x5 300x55}
      - {series: 'cellgauge_messages_total{job="b", stage="denoise"}', values: 0x60}
      - {series: 'cellgauge_messages_total{job="b", stage="grid"}', values: 0+60x60}
    promql_expr_test:
      - {expr: *firing, eval_time: 30m}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {value: 1, labels: '{alertname="CellgaugeNoInput", severity="warning", job="a"}'}

  - name: one critical alert among warnings
    interval: 1m
    input_series:
      - *ready
      - {series: 'cellgauge_alerts_total{severity="critical", state="raised"}', values: 0x9 1x30}
      - {series: 'cellgauge_alerts_total{severity="warning", state="raised"}', values: 0+1x40}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m}
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {value: 1, labels: '{alertname="CellgaugeBatteryCritical", severity="critical"}'}
      - {expr: *firing, eval_time: 30m}
