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

{{/*
Every identity, as JSON: the operator, the relays, the gateway, each team, and those that the values add. One that is
`implied` has its token named elsewhere in the pools file, and no table of its own.
*/}}
{{- define "ldp-aimd.identities" -}}
{{- $pools := include "ldp-aimd.pools" . | fromJson -}}
{{- $all := keys $pools | sortAlpha -}}
{{- $full := include "ldp-aimd.name" . -}}
{{- $identities := dict "operator" (dict "may_set_capacity" true "pools" $all) -}}
{{- if .Values.relays.enabled -}}
  {{- $_ := set $identities "relay" (dict "names" (list (print $full "-relay-*")) "max_agents" 1000000 "pools" $all) -}}
{{- end -}}
{{- if .Values.gateway.enabled }}{{ $_ := set $identities "gateway" (dict "implied" true) }}{{ end -}}
{{- $own := keys $identities -}}
{{- $shared := include "ldp-aimd.withoutNulls" .Values.teams | fromJson -}}
{{- range $pool := $all -}}
  {{- $spec := get $pools $pool -}}
  {{- $teams := include "ldp-aimd.withoutNulls" $spec.teams | fromJson -}}
  {{- if eq $spec.kind "quota" }}{{ $teams = merge $teams (deepCopy $shared) }}{{ end -}}
  {{- range $team, $_ := $teams -}}
    {{- if has $team $own }}{{ fail (printf "teams.%s: the chart has an identity of that name; give the team another" $team) }}{{ end -}}
    {{- $_ := set $identities $team (dict "pools" (append (dig $team "pools" list $identities) $pool)) -}}
    {{- if and $.Values.gateway.enabled (hasKey $shared $team) }}{{ $_ := set (get $identities $team) "implied" true }}{{ end -}}
  {{- end -}}
{{- end -}}
{{- range $name, $given := .Values.identities }}{{ if not (kindIs "invalid" $given) -}}
  {{- $usual := get $identities $name | default (dict "pools" (dig ($given.team | default "") "pools" $all $identities)) -}}
  {{- if and $usual.implied (omit $given "existingSecret") -}}
    {{- fail (printf "identities.%s: beside the gateway it takes only existingSecret; add an identity of another name, with a team" $name) -}}
  {{- end -}}
  {{- $_ := set $identities $name (mergeOverwrite $usual $given) -}}
{{- end }}{{ end -}}
{{- /* An agent that has a name joins under that of its pod. */ -}}
{{- range $name, $given := .Values.agents }}{{ if and (kindIs "map" $given) (hasKey $identities $name) -}}
  {{- $identity := get $identities $name -}}
  {{- if and (or ($given.config).name ($.Values.agentDefaults.config).name) (not $identity.names) -}}
    {{- $_ := set $identity "names" (list $name (print ($given.name | default (print $full "-" (include "ldp-aimd.slug" $name))) "-*")) -}}
  {{- end -}}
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
{{- range $name, $team := include "ldp-aimd.withoutNulls" .Values.teams | fromJson }}

[teams.{{ include "ldp-aimd.tomlKey" $name }}]
{{- if $.Values.gateway.enabled }}{{ $_ := set $team "token_file" (print "/etc/ldp-aimd/tokens/" $name) }}{{ end }}
{{ include "ldp-aimd.tomlPairs" $team }}
{{- end }}
{{- range $name, $upstream := include "ldp-aimd.withoutNulls" .Values.upstreams | fromJson }}

[upstreams.{{ include "ldp-aimd.tomlKey" $name }}]
{{- if $upstream.apiKeySecret }}{{ $_ := set $upstream "api_key_file" (print "/etc/ldp-aimd/keys/" $name) }}{{ end }}
{{ omit $upstream "apiKeySecret" | include "ldp-aimd.tomlPairs" }}
{{- end }}
{{- if .Values.gateway.enabled }}

[gateway]
{{ (include "ldp-aimd.gateway" . | fromJson).config | include "ldp-aimd.tomlPairs" }}
{{- end }}
{{- range $name, $identity := $identities }}{{ if not $identity.implied }}

[identities.{{ include "ldp-aimd.tomlKey" $name }}]
{{- if or $identity.existingSecret (not $identity.certificate) }}
token_file = "/etc/ldp-aimd/tokens/{{ $name }}"
{{- end }}
{{ omit $identity "existingSecret" | include "ldp-aimd.tomlPairs" }}
{{- end }}{{ end }}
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
