apiVersion: v2
name: cellgauge
description: State of charge, health and faults for battery fleets, from Kafka to InfluxDB
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.27.0-0"
keywords: [battery, kafka, influxdb]
