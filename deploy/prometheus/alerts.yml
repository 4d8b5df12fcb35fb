# docs/guides/operations.md says what to do about each.
groups:
  - name: boldstream
    rules:
      - alert: BoldstreamDown
        expr: up{job="boldstream"} == 0 or boldstream_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "boldstream at {{ $labels.scanner }} takes no volumes"
      - alert: BoldstreamJournalFailing
        expr: boldstream_journal_failing == 1
        labels: {severity: critical}
        annotations:
          summary: "boldstream at {{ $labels.scanner }} cannot write its journal"
      - alert: BoldstreamRunFailed
        expr: increase(boldstream_runs_total{state="failed"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "boldstream at {{ $labels.scanner }} could not analyse or save a run"
      - alert: BoldstreamDiskLow
        expr: boldstream_disk_free_bytes < 20e9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "boldstream at {{ $labels.scanner }} has under 20 GB of disk left"
      - alert: BoldstreamVolumesMissed
        expr: increase(boldstream_volumes_missed_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "boldstream at {{ $labels.scanner }} missed volumes"
      - alert: BoldstreamMessagesRefused
        expr: increase(boldstream_messages_refused_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "boldstream at {{ $labels.scanner }} refused messages"
      - alert: BoldstreamSourceTrouble
        expr: increase(boldstream_alerts_total{rule="source"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "boldstream at {{ $labels.scanner }} has trouble with the scanner's export"
      - alert: BoldstreamBehind
        expr: boldstream_backlog_volumes > 10 or increase(boldstream_deadlines_missed_total[2m]) > 5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "boldstream at {{ $labels.scanner }} is behind the scanner"
      - alert: BoldstreamRestarting
        expr: changes(process_start_time_seconds{job="boldstream"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "boldstream at {{ $labels.scanner }} keeps restarting"
      - alert: BoldstreamWebhookFailing
        expr: increase(boldstream_webhook_failures_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "boldstream at {{ $labels.scanner }} could not deliver an alert to its webhook"
