{{- if .Values.aggregator.enabled }}
{{- $file := include "ldp-aimd.poolsFile" . }}
{{- if not .Values.existingPoolsConfigMap }}
# The pods read this file again when it changes, so a change restarts nothing.
apiVersion: v1
kind: ConfigMap
{{ include "ldp-aimd.metadata" (dict "root" . "name" (print (include "ldp-aimd.name" .) "-pools")) }}
data:
  {{- dict "pools.toml" (print (trim $file) "\n") | toYaml | nindent 2 }}
{{- end }}
{{- end }}
