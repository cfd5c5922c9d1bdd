{{- define "cellgauge.kafkaTls" -}}
{{- with .Values.kafka.tls }}{{ if or .enabled .caSecret.name .clientSecret.name }}true{{ end }}{{ end -}}
{{- end }}

{{/*
Each secret that is mounted as a file: its Secret and key, the worker's variable, and KEDA's
parameter if it has one. A JSON list.
*/}}
{{- define "cellgauge.secretFiles" -}}
{{- $ca := .Values.kafka.tls.caSecret -}}
{{- $client := .Values.kafka.tls.clientSecret -}}
{{- $login := .Values.kafka.sasl.secret -}}
{{- $influx := .Values.influx -}}
{{- if ne (empty .Values.kafka.sasl.mechanism) (empty $login.name) -}}
  {{- fail "kafka.sasl.mechanism and kafka.sasl.secret.name go together" -}}
{{- end -}}
{{- $files := list -}}
{{- range list
  (dict "file" "kafka-ca" "name" $ca.name "key" $ca.key "keda" "ca")
  (dict "file" "kafka-cert" "name" $client.name "key" $client.certKey "keda" "cert")
  (dict "file" "kafka-key" "name" $client.name "key" $client.keyKey "keda" "key")
  (dict "file" "kafka-password" "name" $login.name "key" $login.passwordKey "keda" "password")
  (dict "file" "influx-token" "name" $influx.tokenSecret.name "key" $influx.tokenSecret.key)
  (dict "file" "influx-ca" "name" $influx.caSecret.name "key" $influx.caSecret.key)
-}}
  {{- $variable := printf "CELLGAUGE_%s_FILE" (.file | upper | replace "-" "_") -}}
  {{- if .name }}{{ $files = append $files (set . "variable" $variable) }}{{ end -}}
{{- end -}}
{{- toJson $files -}}
{{- end }}

{{/* The variables that all groups share. A JSON object. */}}
{{- define "cellgauge.env" -}}
{{- $kafka := .Values.kafka -}}
{{- $influx := .Values.influx -}}
{{- $env := dict
  "CELLGAUGE_FLEET" "/etc/cellgauge/fleet/fleet.toml"
  "CELLGAUGE_KAFKA" $kafka.brokers
  "CELLGAUGE_PREFIX" $kafka.prefix
  "CELLGAUGE_PARTITIONS" (int $kafka.partitions | toString)
  "CELLGAUGE_INFLUX_URL" $influx.url
  "CELLGAUGE_INFLUX_API" $influx.api
  "CELLGAUGE_INFLUX_BUCKET" $influx.bucket
  "CELLGAUGE_INFLUX_ORG" $influx.org
  "CELLGAUGE_METRICS_HOST" .Values.metrics.host
  "CELLGAUGE_METRICS_PORT" (int .Values.metrics.port | toString)
  "CELLGAUGE_LOG_FORMAT" .Values.logFormat
-}}
{{- with include "cellgauge.kafkaTls" . }}{{ $_ := set $env "CELLGAUGE_KAFKA_TLS" . }}{{ end -}}
{{- with $kafka.sasl.mechanism }}{{ $_ := set $env "CELLGAUGE_KAFKA_SASL" . }}{{ end -}}
{{- range include "cellgauge.secretFiles" . | fromJsonArray -}}
  {{- $_ := set $env .variable (printf "/etc/cellgauge/secrets/%s" .file) -}}
{{- end -}}
{{- toJson $env -}}
{{- end }}
