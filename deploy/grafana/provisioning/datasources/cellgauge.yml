apiVersion: 1
datasources:
  - name: InfluxDB
    uid: cellgauge-influxdb
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    isDefault: true
    jsonData:
      version: InfluxQL
      dbName: cellgauge  # InfluxDB 2.4 and later map a bucket to the database of its name
      httpMode: POST
      httpHeaderName1: Authorization
    secureJsonData:
      httpHeaderValue1: Token $INFLUX_TOKEN
  - name: Prometheus
    uid: cellgauge-prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    jsonData:
      timeInterval: 15s  # the scrape interval
