# TLS, a client certificate and SASL from existing Secrets, which KEDA uses too; and all monitoring.
kafka:
  brokers: kafka-bootstrap.kafka.svc:9093
  tls:
    caSecret: {name: kafka-ca}
    clientSecret: {name: kafka-client}
  sasl:
    mechanism: SCRAM-SHA-512
    secret: {name: kafka-login}

influx:
  url: https://influxdb.influxdb.svc:8086
  tokenSecret: {name: influx-token}
  caSecret: {name: influx-ca}

worker:
  autoscaling: {mode: lag, minReplicas: 2}

serviceMonitor: {enabled: true}
prometheusRule: {enabled: true}
dashboards: {enabled: true}
