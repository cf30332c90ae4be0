{{- /* A Job adds what the Secrets lack. They are not part of the release, so no upgrade, rollback or uninstall touches them. */}}
{{- $wanted := dict }}
{{- if and .Values.aggregator.enabled (not .Values.existingTokensSecret) }}
  {{- with include "ldp-aimd.ownTokens" . | fromJsonArray }}{{ $_ := set $wanted (include "ldp-aimd.tokensSecret" $) (dict "tokens" .) }}{{ end }}
{{- end }}
{{- range include "ldp-aimd.agents" . | fromJson }}
  {{- if not .serviceTokenSecret }}{{ $_ := set $wanted .name (dict "tokens" (list "token")) }}{{ end }}
{{- end }}
{{- if not (include "ldp-aimd.certManager" .) }}
  {{- range $secret, $hosts := include "ldp-aimd.certificates" . | fromJson }}{{ $_ := set $wanted $secret (dict "hosts" $hosts) }}{{ end }}
{{- end }}

{{- if $wanted }}
{{- $name := print (include "ldp-aimd.name" .) "-secrets" }}
{{- $metadata := include "ldp-aimd.hookMetadata" (dict "root" . "name" $name "weight" 1) }}
apiVersion: v1
kind: ServiceAccount
{{ $metadata }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ $metadata }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: {{ keys $wanted | sortAlpha | toJson }}
    verbs: [get, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ $metadata }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ $metadata }}
{{ include "ldp-aimd.mayReachApiServer" (dict "root" . "name" $name) }}
{{- end }}
---
{{- /* Argo CD would prune a Secret that had the label `instance`. */}}
{{- $labels := merge (dict "app.kubernetes.io/part-of" (include "ldp-aimd.name" .)) .Values.commonLabels }}
{{- $run := dict "command" (list "python3" "-c" (.Files.Get "files/generate.py")) "args" (list (toJson $wanted) (toJson $labels)) }}
{{- $values := merge (dict "serviceAccountName" $name "automountServiceAccountToken" true) (include "ldp-aimd.hookValues" . | fromJson) }}
{{ include "ldp-aimd.hookJob" (dict "root" . "name" $name "component" "secrets" "values" $values "volumes" list "run" $run "weight" 2 "retries" 3) }}
{{- end }}
