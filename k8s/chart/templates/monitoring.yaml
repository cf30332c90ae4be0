{{/* The start of a ServiceMonitor. It takes `root` and its `name`. */}}
{{- define "ldp-aimd.monitorHead" -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ .name }}
  {{- with .root.Values.monitoring.labels }}
  labels: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  # The rules and the dashboard tell relays from the aggregator by the job's name.
  jobLabel: app.kubernetes.io/name
{{- end }}

{{- if .Values.monitoring.enabled }}
{{- $name := include "ldp-aimd.name" . }}
{{- if .Values.aggregator.enabled }}
{{ include "ldp-aimd.monitorHead" (dict "root" . "name" $name) }}
  selector:
    matchLabels: {app.kubernetes.io/part-of: {{ $name }}}
    matchExpressions: [{key: app.kubernetes.io/name, operator: NotIn, values: [ldp-aimd-agent]}]
  endpoints:
    - {port: http, path: /metrics, interval: 15s}
{{- end }}
{{- /* Each agent's metrics are guarded by its own token. */}}
{{- range $agent := include "ldp-aimd.agents" . | fromJson }}
---
{{ include "ldp-aimd.monitorHead" (dict "root" $ "name" $agent.name) }}
  selector:
    matchLabels: {app.kubernetes.io/part-of: {{ $name }}, ldp-aimd/agent: {{ $agent.name }}}
  endpoints:
    - port: http
      path: /metrics
      interval: 15s
      authorization:
        credentials: {name: {{ $agent.serviceTokenSecret | default $agent.name }}, key: token}
{{- end }}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}-metrics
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
{{- if and .Values.aggregator.enabled .Values.monitoring.rules }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  {{- with .Values.monitoring.labels }}
  labels: {{- toYaml . | nindent 4 }}
  {{- end }}
spec: {{- .Files.Get "files/rules.yaml" | trim | nindent 2 }}
{{- end }}
{{- if and .Values.aggregator.enabled .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboard
  # The sidecar of Grafana's Helm chart looks for this label.
  labels: {grafana_dashboard: "1"}
data:
  ldp-aimd.json: | {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
{{- end }}
