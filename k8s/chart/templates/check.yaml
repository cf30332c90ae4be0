{{/* The values of a pod that runs once, as JSON. It takes the context, and the workload beside which it may run. */}}
{{- define "ldp-aimd.hookValues" -}}
{{- $like := pick (last .) "nodeSelector" "tolerations" "priorityClassName" "podSecurityContext" "securityContext" -}}
{{- $values := include "ldp-aimd.values" (list (first .) $like) | fromJson -}}
{{- /* What a workload mounts or reads may be made by the release, after its checks. */ -}}
{{- range list "volumes" "volumeMounts" "env" "envFrom" }}{{ $_ := set $values . list }}{{ end -}}
{{- $resources := dict "requests" (dict "cpu" "100m" "memory" "128Mi") "limits" (dict "memory" "384Mi") -}}
{{- $_ := set $values "resources" (merge $values.resources $resources) -}}
{{- $_ := set $values "terminationGracePeriodSeconds" 1 -}}
{{- /* A mesh's proxy would keep the pod from ending. */ -}}
{{- $_ := set $values.podLabels "sidecar.istio.io/inject" "false" -}}
{{- $_ := set $values.podAnnotations "linkerd.io/inject" "disabled" -}}
{{ omit $values "affinity" "serviceAccountName" | toJson }}
{{- end }}

{{/* The metadata of a check's object. It takes `root`, the `name`, and the `weight` that orders it. */}}
{{- define "ldp-aimd.hookMetadata" -}}
{{- $annotations := dict
  "helm.sh/hook" "pre-install,pre-upgrade,pre-rollback"
  "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded"
  "helm.sh/hook-output-log-policy" "hook-failed"
  "helm.sh/hook-weight" .weight -}}
{{ include "ldp-aimd.metadata" (dict "root" .root "name" .name "annotations" $annotations) }}
{{- end }}

{{- define "ldp-aimd.checkPod" -}}
{{- $labels := merge (dict "app.kubernetes.io/component" "check") .values.podLabels -}}
metadata: {{- include "ldp-aimd.marks" (dict "root" .root "labels" $labels "annotations" .values.podAnnotations) | nindent 2 }}
spec:
  {{- include "ldp-aimd.pod" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: check
      {{- include "ldp-aimd.container" . | nindent 6 }}
      args: {{ prepend .files "check" | toJson }}
{{- end }}

{{- if .Values.check }}
{{- $name := print (include "ldp-aimd.name" .) "-check" }}
{{- $texts := dict }}{{ $items := list }}{{ $files := list }}{{ $volumes := list }}{{ $values := .Values.aggregator }}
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
  {{- if not $.Values.aggregator.enabled }}{{ $values = $agent }}{{ end }}
{{- end }}{{ end }}
{{- if $items }}{{ $volumes = append $volumes (include "ldp-aimd.secretVolume" (list "agent" $name) | fromJson) }}{{ end }}
{{- with concat $files $items }}
{{- $values = include "ldp-aimd.hookValues" (list $ $values) | fromJson }}
{{- $pod := include "ldp-aimd.checkPod" (dict "root" $ "values" $values "files" . "volumes" $volumes) }}
apiVersion: v1
kind: Secret
{{ include "ldp-aimd.hookMetadata" (dict "root" $ "name" $name "weight" "-1") }}
stringData: {{- toYaml $texts | nindent 2 }}
---
# A Job's pod can't be changed, so a Job with another pod has another name.
apiVersion: batch/v1
kind: Job
{{ include "ldp-aimd.hookMetadata" (dict "root" $ "name" (printf "%s-%.8s" $name (sha256sum $pod)) "weight" "0") }}
spec:
  backoffLimit: 0
  ttlSecondsAfterFinished: 86400
  template: {{- $pod | nindent 4 }}
{{- end }}
{{- end }}
