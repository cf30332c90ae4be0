{{/* TOML from values. Helm's own toToml writes every whole number as a float. */}}
{{- define "ldp-aimd.tomlKey" -}}
{{ regexMatch "^[A-Za-z0-9_-]+$" . | ternary . (toJson .) }}
{{- end }}

{{- define "ldp-aimd.tomlPairs" -}}
{{- $pairs := list -}}
{{- range $key, $value := . }}{{ if not (kindIs "invalid" $value) -}}
{{- $pairs = append $pairs (printf "%s = %s" (include "ldp-aimd.tomlKey" $key) (include "ldp-aimd.tomlValue" $value)) -}}
{{- end }}{{ end -}}
{{ join "\n" $pairs }}
{{- end }}

{{- define "ldp-aimd.tomlValue" -}}
{{- if kindIs "map" . }}{ {{ include "ldp-aimd.tomlPairs" . | replace "\n" ", " }} }{{ else }}{{ toJson . }}{{ end -}}
{{- end }}

{{- define "ldp-aimd.pools" -}}
{{- $placeholder := dict "kind" "supply" "resources" (dict "nothing" (dict "capacity" 0)) -}}
{{- $pools := dict }}{{ range $name, $pool := .Values.pools }}{{ if $pool }}{{ $_ := set $pools $name $pool }}{{ end }}{{ end -}}
{{ $pools | default (dict "placeholder" $placeholder) | toJson }}
{{- end }}

{{/* Every identity, as JSON: the operator, the relays, each team of a pool, and those that the values add. */}}
{{- define "ldp-aimd.identities" -}}
{{- $pools := include "ldp-aimd.pools" . | fromJson -}}
{{- $all := keys $pools | sortAlpha -}}
{{- $identities := dict "operator" (dict "may_set_capacity" true "pools" $all) -}}
{{- if .Values.relays.enabled -}}
  {{- $names := list (print (include "ldp-aimd.name" .) "-relay-*") -}}
  {{- $_ := set $identities "relay" (dict "names" $names "max_agents" 1000000 "pools" $all) -}}
{{- end -}}
{{- $own := keys $identities -}}
{{- range $pool, $spec := $pools }}{{ range $team, $share := $spec.teams }}{{ if not (kindIs "invalid" $share) -}}
  {{- if has $team $own }}{{ fail (printf "pools.%s.teams.%s: the chart has an identity of that name; give the team another" $pool $team) }}{{ end -}}
  {{- $_ := set $identities $team (dict "pools" (append (dig $team "pools" list $identities) $pool)) -}}
{{- end }}{{ end }}{{ end -}}
{{- range $name, $given := .Values.identities }}{{ if not (kindIs "invalid" $given) -}}
  {{- $usual := get $identities $name | default (dict "pools" (dig ($given.team | default "") "pools" $all $identities)) -}}
  {{- $_ := set $identities $name (mergeOverwrite $usual $given) -}}
{{- end }}{{ end -}}
{{ toJson $identities }}
{{- end }}

{{/* The names of the identities whose token is in the release's own Secret, as JSON. */}}
{{- define "ldp-aimd.ownTokens" -}}
{{- $names := list -}}
{{- range $name, $identity := include "ldp-aimd.identities" . | fromJson -}}
{{- if not (or $identity.existingSecret $identity.certificate) }}{{ $names = append $names $name }}{{ end -}}
{{- end -}}
{{ toJson $names }}
{{- end }}

{{- define "ldp-aimd.poolsFile" -}}
{{- if and .Values.pools (or .Values.poolsFile .Values.existingPoolsConfigMap) -}}
{{ fail "give only one of pools, poolsFile and existingPoolsConfigMap" }}
{{- else if .Values.poolsFile -}}
{{ .Values.poolsFile }}
{{- else -}}
{{- $identities := include "ldp-aimd.identities" . | fromJson -}}
{{- if not $identities.operator.certificate -}}
operator_token_file = "/etc/ldp-aimd/tokens/operator"
{{- end }}
{{- with .Values.retired }}
retired = {{ toJson . }}
{{- end }}
{{- range $name, $pool := include "ldp-aimd.pools" . | fromJson }}

[pools.{{ include "ldp-aimd.tomlKey" $name }}]
{{ include "ldp-aimd.tomlPairs" $pool }}
{{- end }}
{{- range $name, $identity := $identities }}

[identities.{{ include "ldp-aimd.tomlKey" $name }}]
{{- if or $identity.existingSecret (not $identity.certificate) }}
token_file = "/etc/ldp-aimd/tokens/{{ $name }}"
{{- end }}
{{ omit $identity "existingSecret" | include "ldp-aimd.tomlPairs" }}
{{- end }}
{{- if .Values.tls.enabled }}

[tls]
cert = "/etc/ldp-aimd/tls/tls.crt"
key = "/etc/ldp-aimd/tls/tls.key"
{{- if .Values.tls.clientCertificates }}
client_ca = "/etc/ldp-aimd/tls/ca.crt"
{{- end }}
{{- end }}
{{- if .Values.relays.enabled }}

[upstream]
token_file = "/etc/ldp-aimd/tokens/relay"
{{- if .Values.tls.enabled }}
tls = {{ include "ldp-aimd.clientTls" . | fromJson | include "ldp-aimd.tomlValue" }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{- define "ldp-aimd.clientTls" -}}
{{- $pair := dict "cert" "/etc/ldp-aimd/tls/tls.crt" "key" "/etc/ldp-aimd/tls/tls.key" -}}
{{ .Values.tls.clientCertificates | ternary $pair dict | merge (dict "ca" "/etc/ldp-aimd/tls/ca.crt") | toJson }}
{{- end }}
