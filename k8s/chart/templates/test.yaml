{{- /* `helm test` runs this pod. A member is ready only once the aggregator has accepted its token. */}}
{{- $name := include "ldp-aimd.name" . }}{{ $urls := list }}{{ $values := .Values.aggregator }}
{{- if .Values.aggregator.enabled }}
{{- $urls = append $urls (printf "http://%s-aggregator:7071/status.json" $name) }}
{{- if .Values.relays.enabled }}{{ $urls = append $urls (printf "http://%s-relay:7071/readyz" $name) }}{{ end }}
{{- end }}
{{- $callable := list }}
{{- range include "ldp-aimd.agents" . | fromJson }}{{ $callable = append $callable . }}{{ end }}
{{- if .Values.gateway.enabled }}{{ $callable = append $callable (include "ldp-aimd.gateway" . | fromJson) }}{{ end }}
{{- range $callable }}
{{- if not $.Values.aggregator.enabled }}{{ $values = . }}{{ end }}
{{- $urls = append $urls (printf "%s://%s:7073/readyz" (empty .config.service_tls | ternary "http" "https") .serviceName) }}
{{- end }}
{{- $workload := dict "root" . "volumes" list "values" (include "ldp-aimd.hookValues" (list . $values) | fromJson) }}
{{- $labels := merge (dict "app.kubernetes.io/name" (print $name "-test")) $workload.values.podLabels }}
{{- $spec := include "ldp-aimd.testSpec" (set $workload "urls" $urls) }}
{{- $annotations := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation" }}
apiVersion: v1
kind: Pod
{{ include "ldp-aimd.metadata" (dict "root" . "name" (printf "%s-test-%.8s" $name (sha256sum $spec)) "labels" $labels "annotations" $annotations) }}
spec: {{- $spec | nindent 2 }}

{{- define "ldp-aimd.testSpec" -}}
{{ include "ldp-aimd.pod" . }}
restartPolicy: Never
containers:
  - name: test
    {{- include "ldp-aimd.container" . | nindent 4 }}
    command: [python3, -c, {{ .root.Files.Get "files/test.py" | toJson }}]
    args: {{ toJson .urls }}
{{- end }}
