{{/* Leaves room for a group's name, and for the prefix that KEDA gives its autoscaler. */}}
{{- define "cellgauge.name" -}}
{{- $name := .Release.Name -}}
{{- if not (contains .Chart.Name $name) }}{{ $name = printf "%s-%s" $name .Chart.Name }}{{ end -}}
{{- if gt (len $name) 36 -}}
{{- $name = printf "%s-%s" (trunc 29 $name) (sha256sum $name | trunc 6) -}}
{{- end -}}
{{- $name | replace "." "-" -}}
{{- end }}

{{- define "cellgauge.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "cellgauge.labels" -}}
{{ include "cellgauge.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Takes the root, a suffix for the name, and perhaps further labels. */}}
{{- define "cellgauge.metadata" -}}
name: {{ include "cellgauge.name" .root }}-{{ .suffix }}
namespace: {{ .namespace | default .root.Release.Namespace | quote }}
labels:
  {{- merge (dict) (.labels | default dict) (include "cellgauge.labels" .root | fromYaml) | toYaml | nindent 2 }}
{{- end }}

{{/* A file's key in the ConfigMap, which cannot hold a slash or a space as its path can. */}}
{{- define "cellgauge.fileKey" -}}
{{- if regexMatch "^[A-Za-z0-9._-]+$" . }}{{ . }}{{ else }}file-{{ sha256sum . | trunc 12 }}{{ end -}}
{{- end }}
