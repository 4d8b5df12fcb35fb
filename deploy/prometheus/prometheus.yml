global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

# Alerts reach people only through an Alertmanager. Give your site's.
alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  - job_name: boldstream
    # A copy of the token in the services' folder of keys.
    authorization:
      credentials_file: boldstream.token
    static_configs:
      - targets: ["127.0.0.1:8765"]
        labels: {scanner: prisma}
      - targets: ["127.0.0.1:8766"]
        labels: {scanner: terra}
