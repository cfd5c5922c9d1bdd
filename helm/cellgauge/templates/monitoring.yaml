{{- $role := dict "app.kubernetes.io/component" "metrics" }}
apiVersion: v1
kind: Service
metadata:
  {{- include "cellgauge.metadata" (dict "root" . "suffix" "metrics" "labels" $role) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a worker that is not ready is the one to look at
  selector:
    {{- include "cellgauge.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: {{ int .Values.metrics.port }}, targetPort: metrics}
{{- with .Values.serviceMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "cellgauge.metadata" (dict "root" $ "suffix" "metrics" "labels" .labels) | nindent 2 }}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{- merge (include "cellgauge.selector" $ | fromYaml) $role | toYaml | nindent 6 }}
  endpoints:
    - {port: metrics, path: /metrics, interval: {{ .interval }}}
{{- end }}
{{- end }}
{{- with .Values.prometheusRule }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "cellgauge.metadata" (dict "root" $ "suffix" "rules" "labels" .labels) | nindent 2 }}
spec:
  {{- $.Files.Get "rules.yaml" | nindent 2 }}
{{- end }}
{{- end }}
{{- with $dashboards := .Values.dashboards }}
{{- if .enabled }}
{{- range $path, $_ := $.Files.Glob "dashboards/*.json" }}
{{- $suffix := printf "dashboard-%s" (base $path | trimSuffix ".json" | trimPrefix "cellgauge-") }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "cellgauge.metadata" (dict "root" $ "suffix" $suffix "labels" $dashboards.labels "namespace" $dashboards.namespace) | nindent 2 }}
  {{- with $dashboards.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
data:
  {{ base $path }}: {{ $.Files.Get $path | toJson }}
{{- end }}
{{- end }}
{{- end }}
