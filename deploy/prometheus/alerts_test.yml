# promtool test rules alerts_test.yml. All is well for ten minutes, and then nothing is.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="boldstream",scanner="a"}'
        values: 1x9 0x10
      - series: 'boldstream_journal_failing{job="boldstream",scanner="a"}'
        values: 0x9 1x10
      - series: 'boldstream_runs_total{job="boldstream",scanner="a",state="failed"}'
        values: 0x9 1x10
      - series: 'boldstream_disk_free_bytes{job="boldstream",scanner="a"}'
        values: 9e10x9 1e9x10
      - series: 'boldstream_volumes_missed_total{job="boldstream",scanner="a"}'
        values: 3x9 4x10
      - series: 'boldstream_messages_refused_total{job="boldstream",scanner="a"}'
        values: 0x9 2x10
      - series: 'boldstream_alerts_total{job="boldstream",scanner="a",rule="source"}'
        values: 0x9 1x10
      - series: 'boldstream_backlog_volumes{job="boldstream",scanner="a"}'
        values: 2x9 40x10
      - series: 'process_start_time_seconds{job="boldstream",scanner="a"}'
        values: 1x9 2+60x10
      - series: 'boldstream_webhook_failures_total{job="boldstream",scanner="a"}'
        values: 0x9 1x10
    promql_expr_test:
      - {expr: ALERTS, eval_time: 9m, exp_samples: []}
    alert_rule_test:
      - alertname: BoldstreamDown
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: boldstream, scanner: a, severity: critical}
            exp_annotations: {summary: "boldstream at a takes no volumes"}
      - alertname: BoldstreamJournalFailing
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: boldstream, scanner: a, severity: critical}
            exp_annotations: {summary: "boldstream at a cannot write its journal"}
      - alertname: BoldstreamRunFailed
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: boldstream, scanner: a, severity: critical, state: failed}
            exp_annotations: {summary: "boldstream at a could not analyse or save a run"}
      - alertname: BoldstreamDiskLow
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: boldstream, scanner: a, severity: warning}
            exp_annotations: {summary: "boldstream at a has under 20 GB of disk left"}
      - alertname: BoldstreamVolumesMissed
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: boldstream, scanner: a, severity: warning}
            exp_annotations: {summary: "boldstream at a missed volumes"}
      - alertname: BoldstreamMessagesRefused
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: boldstream, scanner: a, severity: warning}
            exp_annotations: {summary: "boldstream at a refused messages"}
      - alertname: BoldstreamSourceTrouble
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: boldstream, scanner: a, severity: warning, rule: source}
            exp_annotations: {summary: "boldstream at a has trouble with the scanner's export"}
      - alertname: BoldstreamBehind
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: boldstream, scanner: a, severity: warning}
            exp_annotations: {summary: "boldstream at a is behind the scanner"}
      - alertname: BoldstreamRestarting
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: boldstream, scanner: a, severity: warning}
            exp_annotations: {summary: "boldstream at a keeps restarting"}
      - alertname: BoldstreamWebhookFailing
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: boldstream, scanner: a, severity: warning}
            exp_annotations: {summary: "boldstream at a could not deliver an alert to its webhook"}
