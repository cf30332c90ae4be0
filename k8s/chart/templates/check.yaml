{{- if .Values.check }}
{{- $name := print (include "ldp-aimd.name" .) "-check" }}
{{- $texts := dict }}{{ $items := list }}{{ $files := list }}{{ $volumes := list }}
{{- if .Values.aggregator.enabled }}
  {{- $files = append $files "/etc/ldp-aimd/pools/pools.toml" }}
  {{- with .Values.existingPoolsConfigMap }}
    {{- $volumes = append $volumes (dict "name" "pools" "configMap" (dict "name" .)) }}
  {{- else }}
    {{- $_ := set $texts "pools.toml" (include "ldp-aimd.poolsFile" .) }}
    {{- $volumes = append $volumes (include "ldp-aimd.secretVolume" (list "pools" $name "pools.toml") | fromJson) }}
  {{- end }}
  {{- /* The Secrets are optional, so that a missing one fails the check and does not hang its pod. */}}
  {{- $sources := list }}
  {{- with .Values.existingTokensSecret }}
    {{- $sources = append $sources (dict "secret" (dict "name" . "optional" true)) }}
  {{- else }}
    {{- /* These stand in for tokens that may be yet to be generated. */}}
    {{- range include "ldp-aimd.ownTokens" . | fromJsonArray }}
      {{- $_ := set $texts (print "token." .) (print "not-the-token-of-" .) }}
      {{- $sources = append $sources (dict "secret" (dict "name" $name "items" (list (dict "key" (print "token." .) "path" .)))) }}
    {{- end }}
  {{- end }}
  {{- range include "ldp-aimd.existingTokens" . | fromJsonArray }}
    {{- $sources = append $sources (dict "secret" (set .secret "optional" true)) }}
  {{- end }}
  {{- with $sources }}{{ $volumes = append $volumes (dict "name" "tokens" "projected" (dict "defaultMode" 0440 "sources" .)) }}{{ end }}
{{- end }}
{{- range $team, $agent := include "ldp-aimd.agents" . | fromJson }}{{ if not $agent.ownFile }}
  {{- /* The agent's token is not here, and may be in a Secret that the aggregator never sees. */}}
  {{- $config := omit $agent.config "token_file" }}
  {{- with $agent.config.token_file }}{{ $_ := set $config "token_file" (print "/etc/ldp-aimd/agents-tokens/" $team) }}{{ end }}
  {{- $_ := set $texts (print $team ".agent.toml") (include "ldp-aimd.tomlPairs" $config) }}
  {{- $items = append $items (print "/etc/ldp-aimd/agent/" $team ".agent.toml") }}
{{- end }}{{ end }}
{{- if $items }}{{ $volumes = append $volumes (include "ldp-aimd.secretVolume" (list "agent" $name) | fromJson) }}{{ end }}
{{- with concat $files $items }}
apiVersion: v1
kind: Secret
{{ include "ldp-aimd.hookMetadata" (dict "root" $ "name" $name "weight" -1) }}
stringData: {{- toYaml $texts | nindent 2 }}
---
{{ include "ldp-aimd.hookJob" (dict "root" $ "name" $name "component" "check" "values" (include "ldp-aimd.hookValues" $ | fromJson)
  "volumes" $volumes "run" (dict "args" (prepend . "check")) "weight" 0 "retries" 0) }}
{{- end }}
{{- end }}
