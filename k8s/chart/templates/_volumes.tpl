{{/* The volumes with the pools file and the tokens, as JSON. Each of our volumes is mounted at /etc/ldp-aimd/NAME. */}}
{{- define "ldp-aimd.poolsVolumes" -}}
{{- $pools := .Values.existingPoolsConfigMap | default (print (include "ldp-aimd.name" .) "-pools") -}}
{{- $volumes := list (dict "name" "pools" "configMap" (dict "name" $pools)) -}}
{{- $sources := include "ldp-aimd.existingTokens" . | fromJsonArray -}}
{{- $own := include "ldp-aimd.ownTokens" . | fromJsonArray | empty | not -}}
{{- $secret := include "ldp-aimd.tokensSecret" . -}}
{{- if $sources -}}
  {{- $all := $own | ternary (prepend $sources (dict "secret" (dict "name" $secret))) $sources -}}
  {{- $volumes = append $volumes (dict "name" "tokens" "projected" (dict "defaultMode" 0440 "sources" $all)) -}}
{{- else if $own -}}
  {{- $volumes = append $volumes (include "ldp-aimd.secretVolume" (list "tokens" $secret) | fromJson) -}}
{{- end -}}
{{ toJson $volumes }}
{{- end }}

{{/* The volumes of an aggregator or a relay, as JSON. */}}
{{- define "ldp-aimd.serverVolumes" -}}
{{- $volumes := include "ldp-aimd.poolsVolumes" . | fromJsonArray -}}
{{- if .Values.tls.enabled -}}
  {{- $volumes = append $volumes (include "ldp-aimd.secretVolume" (list "tls" (include "ldp-aimd.tlsSecret" .)) | fromJson) -}}
{{- end -}}
{{ toJson $volumes }}
{{- end }}

{{/* The sources of a projected volume for identities with a Secret of their own, as JSON. */}}
{{- define "ldp-aimd.existingTokens" -}}
{{- $sources := list -}}
{{- range $name, $identity := include "ldp-aimd.identities" . | fromJson }}{{ with $identity.existingSecret -}}
  {{- $items := list (dict "key" (.key | default "token") "path" $name) -}}
  {{- $sources = append $sources (dict "secret" (dict "name" .name "items" $items)) -}}
{{- end }}{{ end -}}
{{ toJson $sources }}
{{- end }}

{{/* A volume, as JSON. It takes its name and the Secret's. With a key and a path as well, it holds only that key. */}}
{{- define "ldp-aimd.secretVolume" -}}
{{- $secret := dict "secretName" (index . 1) "defaultMode" 0440 -}}
{{- if gt (len .) 2 }}{{ $_ := set $secret "items" (list (dict "key" (index . 2) "path" (last .))) }}{{ end -}}
{{ dict "name" (first .) "secret" $secret | toJson }}
{{- end }}
