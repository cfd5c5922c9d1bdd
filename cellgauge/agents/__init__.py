"""The Faust app that runs the stages between Kafka topics and into InfluxDB."""
