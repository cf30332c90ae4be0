{{/*
A ServiceMonitor. It takes `root`, its `name` and the `selector` of its Services. For an agent or the gateway it also takes
their `values`, and the Secret of the `token` that guards their metrics.
*/}}
{{- define "ldp-aimd.monitor" -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
{{ include "ldp-aimd.metadata" (dict "root" .root "name" .name "labels" .root.Values.monitoring.labels) }}
spec:
  # The rules and the dashboard tell relays from the aggregator by the job's name.
  jobLabel: app.kubernetes.io/name
  selector: {{ merge (dict "matchLabels" (dict "app.kubernetes.io/part-of" (include "ldp-aimd.name" .root))) .selector | toJson }}
  endpoints:
    - port: http
      path: /metrics
      interval: 15s
      relabelings:
        - {action: replace, targetLabel: release, replacement: {{ quote .root.Release.Name }}}
      {{- with .token }}
      authorization:
        credentials: {name: {{ . }}, key: token}
      {{- end }}
      {{- with .values }}{{ if .config.service_tls }}
      scheme: https
      tlsConfig:
        serverName: {{ .serviceName }}.{{ $.root.Release.Namespace }}.svc
        {{- with .serviceTlsSecret }}
        ca: {secret: {name: {{ . }}, key: ca.crt}}
        {{- end }}
      {{- end }}{{ end }}
{{- end }}

{{/* An alert with the values' changes, in a list that is empty if it is off. It takes the context and the rule. */}}
{{- define "ldp-aimd.alert" -}}
{{- $monitoring := (first .).Values.monitoring }}{{ $rule := last . -}}
{{- $given := get $monitoring.alerts $rule.alert | default dict -}}
{{- $_ := set $rule.annotations "runbook_url" (print $monitoring.manualUrl $rule.annotations.runbook_url) -}}
{{- $changed := mergeOverwrite $rule (dict "labels" (deepCopy $monitoring.alertLabels)) (omit $given "enabled") -}}
{{ dig "enabled" true $given | ternary (list $changed) list | toJson }}
{{- end }}

{{- if .Values.monitoring.enabled }}
{{- $name := include "ldp-aimd.name" . }}
{{- if .Values.aggregator.enabled }}
{{- $servers := dict "key" "app.kubernetes.io/component" "operator" "In" "values" (list "aggregator" "relay") }}
{{ include "ldp-aimd.monitor" (dict "root" . "name" $name "selector" (dict "matchExpressions" (list $servers))) }}
{{- end }}
{{- if .Values.gateway.enabled }}
{{- $selector := dict "matchLabels" (dict "app.kubernetes.io/component" "gateway") }}
---
{{ include "ldp-aimd.monitor" (dict "root" . "name" (print $name "-gateway") "selector" $selector "values" (include "ldp-aimd.gateway" . | fromJson)) }}
{{- end }}
{{- range include "ldp-aimd.agents" . | fromJson }}
{{- $selector := dict "matchLabels" (dict "ldp-aimd/agent" .name) }}
---
{{ include "ldp-aimd.monitor" (dict "root" $ "name" .name "selector" $selector "values" . "token" (.serviceTokenSecret | default .name)) }}
{{- end }}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "ldp-aimd.metadata" (dict "root" $ "name" (print $name "-metrics")) }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: {{ $name }}}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ quote .Values.monitoring.namespace }}}
      ports:
        - port: 7071
        - port: 7073
{{- end }}
{{- if .Values.aggregator.enabled }}
{{- $groups := list }}{{ $unknown := .Values.monitoring.alerts }}
{{- range (.Files.Get "files/rules.yaml" | fromYaml).groups }}
  {{- $rules := list }}
  {{- range .rules }}
    {{- /* Each release watches for its own aggregators, so that this alert goes when the release does. */}}
    {{- $own := eq (.alert | default "") "LdpAimdAggregatorDown" }}
    {{- if $own }}
      {{- $_ := set . "expr" (printf `absent(up{job="ldp-aimd-aggregator", namespace=%q, release=%q} == 1)` $.Release.Namespace $.Release.Name) }}
      {{- $_ := set . "labels" (merge (dict "namespace" $.Release.Namespace "release" $.Release.Name) .labels) }}
    {{- end }}
    {{- $unknown = omit $unknown (.alert | default "") }}
    {{- if not (or $own $.Values.monitoring.rules) }}
    {{- else if .alert }}{{ $rules = concat $rules (include "ldp-aimd.alert" (list $ .) | fromJsonArray) }}
    {{- else }}{{ $rules = append $rules . }}
    {{- end }}
  {{- end }}
  {{- if $rules }}{{ $groups = append $groups (set . "rules" $rules) }}{{ end }}
{{- end }}
{{- range keys $unknown }}{{ fail (printf "monitoring.alerts.%s: there is no such alert" .) }}{{ end }}
{{- with $groups }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "ldp-aimd.metadata" (dict "root" $ "name" $name "labels" $.Values.monitoring.labels) }}
spec:
  groups: {{- toYaml . | nindent 4 }}
{{- end }}
{{- end }}
{{- if and .Values.aggregator.enabled .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
# The sidecar of Grafana's Helm chart looks for this label.
{{ include "ldp-aimd.metadata" (dict "root" $ "name" (print $name "-dashboard") "labels" (dict "grafana_dashboard" "1")) }}
data:
  ldp-aimd.json: | {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
{{- end }}
