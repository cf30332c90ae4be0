{{/*
The templates here take a workload: a dict with `root`, the `name` that selects its pods, its `component`, and its
`values`, which are those of "ldp-aimd.values".
*/}}

{{/* A workload's values on top of `defaults`, as JSON. It takes the context and those values. */}}
{{- define "ldp-aimd.values" -}}
{{ mergeOverwrite (deepCopy (first .).Values.defaults) (deepCopy (last .)) | toJson }}
{{- end }}

{{/* A map without its nulls, by which a value takes a default away. */}}
{{- define "ldp-aimd.withoutNulls" -}}
{{- $kept := dict }}{{ range $key, $value := . }}{{ if not (kindIs "invalid" $value) }}{{ $_ := set $kept $key $value }}{{ end }}{{ end -}}
{{ toJson $kept }}
{{- end }}

{{/* What the specs of all our pods share. The workload also has its `volumes`. */}}
{{- define "ldp-aimd.pod" -}}
{{- $context := .values.podSecurityContext -}}
{{- if .root.Capabilities.APIVersions.Has "security.openshift.io/v1" -}}
  {{- /* OpenShift chooses the ids, and refuses a pod that states others. */ -}}
  {{- $context = omit $context "runAsUser" "runAsGroup" "fsGroup" -}}
{{- end -}}
enableServiceLinks: false
automountServiceAccountToken: {{ .values.automountServiceAccountToken }}
terminationGracePeriodSeconds: {{ .values.terminationGracePeriodSeconds }}
securityContext: {{ include "ldp-aimd.withoutNulls" $context }}
{{- $pullSecrets := .root.Values.imagePullSecrets }}
{{- range .root.Values.image.pullSecrets }}{{ $pullSecrets = append $pullSecrets (dict "name" .) }}{{ end }}
{{- with $pullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- range $key := list "serviceAccountName" "priorityClassName" "nodeSelector" "affinity" }}{{ with get $.values $key }}
{{ dict $key . | toYaml }}
{{- end }}{{ end }}
tolerations:
  {{- with .values.tolerations }}{{ toYaml . | nindent 2 }}{{ end }}
  # Pods of a lost node are otherwise replaced only after five minutes.
  - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 30}
  - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 30}
{{- with concat .volumes .values.volumes }}
volumes: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* How a workload's pods are spread. It also says whether a rollout `surges`. */}}
{{- define "ldp-aimd.spread" -}}
{{- $required := eq .values.spread "required" -}}
{{- $nodes := dict "topologyKey" "kubernetes.io/hostname" "whenUnsatisfiable" ($required | ternary "DoNotSchedule" "ScheduleAnyway") -}}
{{- $zones := dict "topologyKey" "topology.kubernetes.io/zone" "whenUnsatisfiable" "ScheduleAnyway" -}}
{{- /* The scheduler ignores every preference on a node without a zone, so the two are never both preferences. */ -}}
{{- $usual := $required | ternary (list $nodes $zones) (list $nodes) -}}
{{- /* A node that can take no pod must not count as an empty one. */ -}}
{{- $shared := dict "maxSkew" 1 "nodeTaintsPolicy" "Honor" "labelSelector" (dict "matchLabels" (dict "app.kubernetes.io/name" .name)) -}}
{{- if .surges }}{{ $_ := set $shared "matchLabelKeys" (list "pod-template-hash") }}{{ end -}}
topologySpreadConstraints:
{{- range .values.topologySpreadConstraints | default $usual }}
  - {{ merge (deepCopy .) (empty .labelSelector | ternary $shared (omit $shared "labelSelector")) | toJson }}
{{- end }}
{{- end }}

{{/* A workload's spec, down to its pod's containers. It may have more `labels` and `annotations` for its pods. */}}
{{- define "ldp-aimd.workloadSpec" -}}
{{- if not (dig "autoscaling" "enabled" false .values) -}}
replicas: {{ .values.replicas }}
{{- end }}
{{- if .surges }}
strategy:
  rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
{{- end }}
selector:
  matchLabels: {app.kubernetes.io/name: {{ .name }}}
template:
  {{- $own := dict "app.kubernetes.io/name" .name "app.kubernetes.io/component" .component }}
  {{- $labels := merge $own (.labels | default dict) .values.podLabels }}
  {{- $annotations := merge dict (.annotations | default dict) .values.podAnnotations }}
  metadata: {{- include "ldp-aimd.marks" (dict "root" .root "labels" $labels "annotations" $annotations) | nindent 4 }}
  spec:
    {{- include "ldp-aimd.pod" . | nindent 4 }}
    {{- include "ldp-aimd.spread" . | nindent 4 }}
{{- end }}

{{- define "ldp-aimd.workloadMetadata" -}}
{{ include "ldp-aimd.metadata" (dict "root" .root "name" .name "labels" (dict "app.kubernetes.io/component" .component) "annotations" .values.annotations) }}
{{- end }}

{{/* What all our containers share. The workload may have more `env` and `mounts` of its own. */}}
{{- define "ldp-aimd.container" -}}
{{- $image := .root.Values.image -}}
image: "{{ $image.repository }}:{{ $image.tag | default .root.Chart.AppVersion }}{{ with $image.digest }}@{{ . }}{{ end }}"
{{- with $image.pullPolicy }}
imagePullPolicy: {{ . }}
{{- end }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext: {{ include "ldp-aimd.withoutNulls" .values.securityContext }}
resources: {{ toJson .values.resources }}
{{- with concat (.env | default list) .values.env }}
env: {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .values.envFrom }}
envFrom: {{- toYaml . | nindent 2 }}
{{- end }}
{{- $mounts := .mounts | default list }}
{{- range .volumes }}
{{- $mounts = append $mounts (dict "name" .name "mountPath" (print "/etc/ldp-aimd/" .name) "readOnly" true) }}
{{- end }}
{{- with concat $mounts .values.volumeMounts }}
volumeMounts: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* The arguments that every service takes. The workload says whether it listens with `tls`. */}}
{{- define "ldp-aimd.serviceArguments" -}}
- --log-format=json
{{- if not .tls }}
- --mesh
{{- end }}
{{- with .values.extraArgs }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* It takes the `port`, whether that has `tls`, and the paths to ask when it has `started` and whether it is `ready`. */}}
{{- define "ldp-aimd.probes" -}}
{{- $place := printf "port: %s, scheme: %s" .port (empty .tls | ternary "HTTP" "HTTPS") -}}
startupProbe:
  httpGet: {path: {{ .started }}, {{ $place }}}
  periodSeconds: 1
  failureThreshold: 120
{{- with .ready }}
readinessProbe:
  httpGet: {path: {{ . }}, {{ $place }}}
  periodSeconds: 2
  timeoutSeconds: 2
{{- end }}
livenessProbe:
  httpGet: {path: /healthz, {{ $place }}}
  periodSeconds: 4
  timeoutSeconds: 3
  failureThreshold: 3
{{- end }}

{{- define "ldp-aimd.preStop" -}}
# It goes on serving until every node has heard that the Service has dropped it.
lifecycle:
  preStop:
    exec: {command: [sleep, "5"]}
{{- end }}

{{/* A workload's Service, down to its ports. It may have a `serviceName` of its own. */}}
{{- define "ldp-aimd.service" -}}
{{- $labels := dict "app.kubernetes.io/name" (print "ldp-aimd-" .component) "app.kubernetes.io/component" .component -}}
{{- if eq .component "agent" }}{{ $_ := set $labels "ldp-aimd/agent" .name }}{{ end -}}
apiVersion: v1
kind: Service
{{ include "ldp-aimd.metadata" (dict "root" .root "name" (.serviceName | default .name) "labels" $labels "annotations" .values.service.annotations) }}
spec:
  selector: {app.kubernetes.io/name: {{ .name }}}
  {{- if .headless }}
  clusterIP: None
  {{- else }}
  {{- merge (omit .values.service "annotations") (.serviceSpec | default dict) | toYaml | nindent 2 }}
  {{- end }}
{{- end }}

{{/* A workload's disruption budget and autoscaler, if it has them. It may have a `kind` other than Deployment. */}}
{{- define "ldp-aimd.availability" -}}
{{- if .values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "ldp-aimd.metadata" (pick . "root" "name") }}
spec:
  maxUnavailable: {{ .values.podDisruptionBudget.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: {{ .name }}}
{{- end }}
{{- if dig "autoscaling" "enabled" false .values }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
{{ include "ldp-aimd.metadata" (pick . "root" "name") }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: {{ .kind | default "Deployment" }}, name: {{ .name }}}
  minReplicas: {{ .values.autoscaling.minReplicas }}
  maxReplicas: {{ .values.autoscaling.maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ .values.autoscaling.targetCPUUtilizationPercentage }}}
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 900
      policies:
        - {type: Pods, value: 1, periodSeconds: 300}
{{- end }}
{{- end }}

{{/* A workload's policy, down to its rules for ingress. The first lets the pod of `helm test` reach its `httpPort`. */}}
{{- define "ldp-aimd.policy" -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "ldp-aimd.metadata" (pick . "root" "name") }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: {{ .name }}}
  policyTypes: [Ingress{{ if has .component (list "aggregator" "relay") }}, Egress{{ end }}]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: {{ include "ldp-aimd.name" .root }}-test}
      ports:
        - port: {{ .httpPort }}
{{- end }}

{{/* The policy of an aggregator or a relay, which lets members in from any namespace. The HTTP port stays closed. */}}
{{- define "ldp-aimd.membersOnly" -}}
{{ include "ldp-aimd.policy" (set . "httpPort" 7071) }}
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {ldp-aimd/member: "true"}
        {{- with .root.Values.networkPolicy.extraMembers }}{{ toYaml . | nindent 8 }}{{ end }}
      ports:
        - port: 7070
{{- end }}

{{/* Lets the pods of a `name` reach the API server. It takes `root` too, and comes after the object's metadata. */}}
{{- define "ldp-aimd.mayReachApiServer" -}}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: {{ .name }}}
  policyTypes: [Egress]
  egress:
    - ports:
        {{- range .root.Values.networkPolicy.apiServerPorts }}
        - port: {{ . }}
        {{- end }}
{{- end }}
