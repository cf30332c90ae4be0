{{/* It is not empty if cert-manager issues the release's certificates. Members' certificates need it. */}}
{{- define "ldp-aimd.certManager" -}}
{{- $tls := .Values.tls -}}
{{ if and $tls.enabled (or $tls.certManager (and $tls.clientCertificates .Values.aggregator.enabled (not $tls.existingSecret))) }}true{{ end }}
{{- end }}

{{/* The servers' certificates that the release must make, as JSON: the host names of each, by its Secret. */}}
{{- define "ldp-aimd.certificates" -}}
{{- $name := include "ldp-aimd.name" . }}{{ $services := dict -}}
{{- if and .Values.aggregator.enabled .Values.tls.enabled (not .Values.tls.existingSecret) -}}
  {{- $_ := set $services (include "ldp-aimd.tlsSecret" .) (list (print $name "-aggregator") (print $name "-relay")) -}}
{{- end -}}
{{- $callable := include "ldp-aimd.agents" . | fromJson | values -}}
{{- if .Values.gateway.enabled }}{{ $callable = append $callable (include "ldp-aimd.gateway" . | fromJson) }}{{ end -}}
{{- range $callable }}{{ if .needsCertificate }}{{ $_ := set $services .serviceTlsSecret (list .serviceName) }}{{ end }}{{ end -}}
{{- $certificates := dict -}}
{{- range $secret, $names := $services -}}
  {{- $hosts := list -}}
  {{- range $names -}}
    {{- $place := print . "." $.Release.Namespace -}}
    {{- $hosts = concat $hosts (list . $place (print $place ".svc") (print $place ".svc.cluster.local")) -}}
  {{- end -}}
  {{- $_ := set $certificates $secret $hosts -}}
{{- end -}}
{{ toJson $certificates }}
{{- end }}

{{/* Settles how an agent or the gateway meets its callers, by changing its values. It takes the context and those. */}}
{{- define "ldp-aimd.addServiceTls" -}}
{{- $values := last . -}}
{{- if and (first .).Values.tls.enabled $values.serviceTls (not (or $values.serviceTlsSecret $values.config.service_tls)) -}}
  {{- $_ := set $values "serviceTlsSecret" (print $values.serviceName "-service-tls") -}}
  {{- $_ := set $values "needsCertificate" true -}}
{{- end -}}
{{- if $values.serviceTlsSecret -}}
  {{- $_ := set $values.config "service_tls" (dict "cert" "/etc/ldp-aimd/service-tls/tls.crt" "key" "/etc/ldp-aimd/service-tls/tls.key") -}}
{{- end -}}
{{- end }}

{{- define "ldp-aimd.clientTls" -}}
{{- $pair := dict "cert" "/etc/ldp-aimd/tls/tls.crt" "key" "/etc/ldp-aimd/tls/tls.key" -}}
{{ .Values.tls.clientCertificates | ternary $pair dict | merge (dict "ca" "/etc/ldp-aimd/tls/ca.crt") | toJson }}
{{- end }}
