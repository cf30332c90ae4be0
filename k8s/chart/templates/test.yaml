{{- /* `helm test` runs this pod. A member is ready only once the aggregator has accepted its token. */}}
{{- $name := include "ldp-aimd.name" . }}{{ $urls := list }}
{{- if .Values.aggregator.enabled }}
{{- $urls = append $urls (printf "http://%s-aggregator:7071/status.json" $name) }}
{{- if .Values.relays.enabled }}{{ $urls = append $urls (printf "http://%s-relay:7071/readyz" $name) }}{{ end }}
{{- end }}
{{- $callable := list }}
{{- range include "ldp-aimd.agents" . | fromJson }}{{ $callable = append $callable . }}{{ end }}
{{- if .Values.gateway.enabled }}{{ $callable = append $callable (include "ldp-aimd.gateway" . | fromJson) }}{{ end }}
{{- range $callable }}
{{- $urls = append $urls (printf "%s://%s:7073/readyz" (empty .config.service_tls | ternary "http" "https") .serviceName) }}
{{- end }}
{{- $run := dict "command" (list "python3" "-c" (.Files.Get "files/test.py")) "args" $urls }}
{{- $workload := dict "root" . "component" "test" "volumes" list "values" (include "ldp-aimd.hookValues" . | fromJson) "run" $run }}
{{- $labels := merge (dict "app.kubernetes.io/name" (print $name "-test")) $workload.values.podLabels }}
{{- $spec := include "ldp-aimd.hookPodSpec" $workload }}
{{- $annotations := merge (dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation") $workload.values.podAnnotations }}
apiVersion: v1
kind: Pod
{{ include "ldp-aimd.metadata" (dict "root" . "name" (printf "%s-test-%.8s" $name (sha256sum $spec)) "labels" $labels "annotations" $annotations) }}
spec: {{- $spec | nindent 2 }}
