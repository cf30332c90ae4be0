{{/* The start of every name. It is cut short so that a StatefulSet's revision label stays legal. */}}
{{- define "ldp-aimd.name" -}}
{{- $chart := .Values.nameOverride | default "ldp-aimd" -}}
{{- $usual := contains $chart .Release.Name | ternary .Release.Name (print .Release.Name "-" $chart) -}}
{{- $name := .Values.fullnameOverride | default $usual | replace "." "-" -}}
{{- if gt (len $name) 41 }}{{ trunc 32 $name }}-{{ sha256sum $name | trunc 8 }}{{ else }}{{ $name }}{{ end -}}
{{- end }}

{{/* A team's name, as a part of an object's name. */}}
{{- define "ldp-aimd.slug" -}}
{{ regexReplaceAll "[^a-z0-9]+" (lower .) "-" | trimAll "-" }}
{{- end }}

{{- define "ldp-aimd.tokensSecret" -}}
{{ .Values.existingTokensSecret | default (print (include "ldp-aimd.name" .) "-tokens") }}
{{- end }}

{{- define "ldp-aimd.tlsSecret" -}}
{{ .Values.tls.existingSecret | default (print (include "ldp-aimd.name" .) "-aggregator-tls") }}
{{- end }}

{{/* The labels and annotations of every object and pod. It takes `root`, and any `labels` and `annotations` to add. */}}
{{- define "ldp-aimd.marks" -}}
{{- $root := .root -}}
{{- $usual := dict
  "app.kubernetes.io/name" "ldp-aimd"
  "app.kubernetes.io/instance" $root.Release.Name
  "app.kubernetes.io/version" $root.Chart.AppVersion
  "app.kubernetes.io/managed-by" $root.Release.Service
  "helm.sh/chart" (print $root.Chart.Name "-" $root.Chart.Version | replace "+" "_") -}}
{{- /* Monitors and network policies select by this label, so no value replaces it. */ -}}
{{- $part := dict "app.kubernetes.io/part-of" (include "ldp-aimd.name" $root) -}}
labels: {{- merge dict $part (.labels | default dict) $root.Values.commonLabels $usual | toYaml | nindent 2 }}
{{- with merge dict (.annotations | default dict) $root.Values.commonAnnotations }}
annotations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* An object's metadata. It takes the same, its `name`, and whether it is `kept` through an uninstall. */}}
{{- define "ldp-aimd.metadata" -}}
{{- $annotations := merge (empty .kept | ternary dict (dict "helm.sh/resource-policy" "keep")) (.annotations | default dict) -}}
metadata:
  name: {{ .name }}
  {{- include "ldp-aimd.marks" (dict "root" .root "labels" .labels "annotations" $annotations) | nindent 2 }}
{{- end }}
