{{- $secrets := include "cellgauge.secretFiles" . | fromJsonArray }}
{{- range $name, $group := include "cellgauge.groups" . | fromJson }}
{{- $component := dict "app.kubernetes.io/component" $name }}
{{- $selector := merge (include "cellgauge.selector" $ | fromYaml) $component }}
{{- $metadata := include "cellgauge.metadata" (dict "root" $ "suffix" $name "labels" $component) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- $metadata | nindent 2 }}
spec:
  {{- if eq .autoscaling.mode "none" }}
  replicas: {{ int .replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      {{- toYaml $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (dict) $selector .podLabels | toYaml | nindent 8 }}
      annotations:
        {{- $checksum := dict "checksum/fleet" (toJson $.Values.fleet | sha256sum) }}
        {{- merge $checksum .podAnnotations | toYaml | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      # A Service named cellgauge-metrics would set CELLGAUGE_METRICS_PORT.
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ int .terminationGracePeriodSeconds }}
      securityContext:
        {{- toYaml $.Values.podSecurityContext | nindent 8 }}
      {{- with $.Values.serviceAccountName }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      {{- with $.Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- range $key, $value := pick . "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- if $value }}
      {{- dict $key $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- toYaml $selector | nindent 14 }}
      containers:
        - name: worker
          image: {{ printf "%s:%s" $.Values.image.repository ($.Values.image.tag | default $.Chart.AppVersion) | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          args: [worker, --stages, {{ join "," .stages | quote }}]
          env:
            {{- range $variable, $value := mergeOverwrite (include "cellgauge.env" $ | fromJson) .env }}
            - {name: {{ quote $variable }}, value: {{ quote $value }}}
            {{- end }}
            {{- with $.Values.kafka.sasl.secret }}
            {{- if .name }}
            - name: CELLGAUGE_KAFKA_USERNAME
              valueFrom:
                secretKeyRef: {name: {{ quote .name }}, key: {{ quote .usernameKey }}}
            {{- end }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: {{ int $.Values.metrics.port }}}
          # Ten minutes, for a slow node that has to compile the kernels.
          startupProbe:
            httpGet: {path: /startupz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 15
            timeoutSeconds: 10
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 3
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            {{- .resources | default dict | toYaml | nindent 12 }}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: fleet, mountPath: /etc/cellgauge/fleet, readOnly: true}
            {{- if $secrets }}
            - {name: secrets, mountPath: /etc/cellgauge/secrets, readOnly: true}
            {{- end }}
            # numba reads its cache only from a folder that it can write to.
            - {name: tmp, mountPath: /tmp}
            {{- with .volumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: fleet
          configMap:
            name: {{ include "cellgauge.name" $ }}-fleet
            items:
              - {key: fleet.toml, path: fleet.toml}
              {{- range $path, $_ := $.Values.fleet.files }}
              - {key: {{ include "cellgauge.fileKey" $path | quote }}, path: {{ quote $path }}}
              {{- end }}
        {{- with $secrets }}
        - name: secrets
          projected:
            defaultMode: 288  # 0440
            sources:
              {{- range . }}
              - secret:
                  name: {{ quote .name }}
                  items: [{key: {{ quote .key }}, path: {{ .file }}}]
              {{- end }}
        {{- end }}
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
        {{- with .volumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
{{- if .disruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- $metadata | nindent 2 }}
spec:
  maxUnavailable: {{ toJson .disruptionBudget.maxUnavailable }}
  # Or pods that cannot start, as while Kafka is down, would block every drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- toYaml $selector | nindent 6 }}
{{- end }}
{{- end }}
