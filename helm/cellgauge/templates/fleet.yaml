{{- /* A file that is missing is better said now than by pods that cannot start. */ -}}
{{- $fleet := fromToml .Values.fleet.file }}
{{- $named := list }}
{{- range $fleet.assets }}{{ $named = append $named .profile }}{{ end }}
{{- range $fleet.feeders }}
  {{- $named = append $named .network }}
  {{- range .storage }}{{ $named = append $named .profile }}{{ end }}
{{- end }}
{{- range compact $named }}
  {{- if and (regexMatch "[./]" .) (not (isAbs .)) (not (hasKey $.Values.fleet.files (clean .))) }}
    {{- fail (printf "fleet.file names %s; add --set-file 'fleet.files.%s=%s'" . (clean . | replace "." "\\.") .) }}
  {{- end }}
{{- end }}
{{- if gt (len (toJson .Values.fleet)) 1000000 }}
  {{- fail "the fleet's files are past the 1 MB of a ConfigMap; mount the largest with worker.volumes" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "cellgauge.metadata" (dict "root" . "suffix" "fleet") | nindent 2 }}
data:
  fleet.toml: {{ toJson .Values.fleet.file }}
  {{- range $path, $text := .Values.fleet.files }}
  {{ include "cellgauge.fileKey" $path | quote }}: {{ toJson $text }}
  {{- end }}
