{{/* The values of a pod that runs once, as JSON. It runs where the aggregators may, or else where an agent may. */}}
{{- define "ldp-aimd.hookValues" -}}
{{- $like := .Values.aggregator -}}
{{- if not $like.enabled }}{{ range include "ldp-aimd.agents" . | fromJson }}{{ $like = . }}{{ end }}{{ end -}}
{{- $like = pick $like "nodeSelector" "tolerations" "priorityClassName" "podSecurityContext" "securityContext" -}}
{{- $values := include "ldp-aimd.values" (list . $like) | fromJson -}}
{{- /* What a workload mounts or reads may be made by the release, after its hooks. */ -}}
{{- range list "volumes" "volumeMounts" "env" "envFrom" }}{{ $_ := set $values . list }}{{ end -}}
{{- $resources := dict "requests" (dict "cpu" "100m" "memory" "128Mi") "limits" (dict "memory" "384Mi") -}}
{{- $_ := set $values "resources" (merge $values.resources $resources) -}}
{{- $_ := set $values "terminationGracePeriodSeconds" 1 -}}
{{- /* A mesh's proxy would keep the pod from ending. */ -}}
{{- $_ := set $values.podLabels "sidecar.istio.io/inject" "false" -}}
{{- $_ := set $values.podAnnotations "linkerd.io/inject" "disabled" -}}
{{ omit $values "affinity" "serviceAccountName" | toJson }}
{{- end }}

{{/* The metadata of an object that comes before the release's. It takes `root`, the `name`, and the `weight` that orders it. */}}
{{- define "ldp-aimd.hookMetadata" -}}
{{- $annotations := dict
  "helm.sh/hook" "pre-install,pre-upgrade,pre-rollback"
  "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded"
  "helm.sh/hook-output-log-policy" "hook-failed"
  "helm.sh/hook-weight" (toString .weight) -}}
{{ include "ldp-aimd.metadata" (dict "root" .root "name" .name "annotations" $annotations) }}
{{- end }}

{{/* A pod that runs once, from its spec on. It takes a workload, with what its container is to `run`. */}}
{{- define "ldp-aimd.hookPodSpec" -}}
{{ include "ldp-aimd.pod" . }}
restartPolicy: Never
containers:
  - name: {{ .component }}
    {{- include "ldp-aimd.container" . | nindent 4 }}
    {{- range $key, $words := .run }}
    {{ $key }}: {{ toJson $words }}
    {{- end }}
{{- end }}

{{/* A Job with such a pod. The workload also has a `weight`, and a number of `retries`. */}}
{{- define "ldp-aimd.hookJob" -}}
{{- $labels := merge (dict "app.kubernetes.io/name" .name "app.kubernetes.io/component" .component) .values.podLabels -}}
{{- $marks := include "ldp-aimd.marks" (dict "root" .root "labels" $labels "annotations" .values.podAnnotations) -}}
{{- $spec := include "ldp-aimd.hookPodSpec" . -}}
# A Job's pod can't be changed, so a Job with another pod has another name.
apiVersion: batch/v1
kind: Job
{{ include "ldp-aimd.hookMetadata" (dict "root" .root "name" (printf "%s-%.8s" .name (print $marks $spec | sha256sum)) "weight" .weight) }}
spec:
  backoffLimit: {{ .retries }}
  ttlSecondsAfterFinished: 3600
  template:
    metadata: {{- $marks | nindent 6 }}
    spec: {{- $spec | nindent 6 }}
{{- end }}
