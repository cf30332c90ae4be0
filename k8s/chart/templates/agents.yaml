{{- range $team, $agent := include "ldp-aimd.agents" . | fromJson }}
{{- $name := $agent.name }}
{{- $sidecar := not (empty $agent.containers) }}
{{- $stateful := not (empty $agent.ledger.size) }}
{{- $volumes := include "ldp-aimd.agentVolumes" (dict "root" $ "agent" $agent "team" $team) | fromYamlArray }}
{{- $pod := dict "root" $ "name" $name "values" $agent "surges" (not $stateful) "labels" (dict "ldp-aimd/member" "true") }}
{{- if not $agent.existingConfigMap }}
{{- $file := print (include "ldp-aimd.tomlPairs" $agent.config) "\n" }}
{{- /* An agent reads its file once, so a change must restart the pods. */}}
{{- $_ := set $pod "annotations" (dict "ldp-aimd/config-hash" (sha256sum $file)) }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
data: {{- dict "agent.toml" $file | toYaml | nindent 2 }}
{{- end }}
{{- if not $agent.serviceTokenSecret }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
data:
  token: {{ include "ldp-aimd.token" (list $ $name "token") }}
{{- end }}
---
apiVersion: apps/v1
kind: {{ $stateful | ternary "StatefulSet" "Deployment" }}
metadata:
  name: {{ $name }}
spec:
  replicas: {{ $agent.replicas }}
  {{- if $stateful }}
  serviceName: {{ $agent.serviceName }}
  podManagementPolicy: Parallel
  # A ledger that is lost is a privacy budget spent twice.
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Retain, whenScaled: Retain}
  volumeClaimTemplates:
    - metadata:
        name: ledger
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $agent.ledger.storageClassName }}
        storageClassName: {{ . }}
        {{- end }}
        resources:
          requests: {storage: {{ $agent.ledger.size }}}
  {{- else }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  {{- end }}
  selector:
    matchLabels: {app.kubernetes.io/name: {{ $name }}}
  template:
    metadata: {{- include "ldp-aimd.podMetadata" $pod | nindent 6 }}
    spec:
      {{- include "ldp-aimd.pod" $pod | nindent 6 }}
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      {{ $sidecar | ternary "initContainers" "containers" }}:
        {{- include "ldp-aimd.agentContainer" (dict "root" $ "agent" $agent "volumes" $volumes) | nindent 8 }}
      {{- with $agent.containers }}
      containers: {{- toYaml . | nindent 8 }}
      {{- end }}
      volumes: {{- concat $volumes $agent.volumes | toYaml | nindent 8 }}
---
{{ include "ldp-aimd.serviceHead" (dict "root" $ "name" $agent.serviceName "job" "agent") }}
    ldp-aimd/agent: {{ $name }}
spec:
  selector: {app.kubernetes.io/name: {{ $name }}}
  {{- if $sidecar }}
  # This is only for Prometheus. Before Kubernetes 1.33, a port's name is not looked up in a native sidecar.
  clusterIP: None
  ports:
    - {name: http, port: 7073, targetPort: 7073}
  {{- else }}
  # A caller settles and releases a permit with the replica that gave it.
  sessionAffinity: ClientIP
  ports:
    - {name: grpc, port: 7072, targetPort: grpc}
    - {name: http, port: 7073, targetPort: http}
  {{- end }}
---
{{ include "ldp-aimd.disruptionBudget" $name }}
{{- if $.Values.networkPolicy.enabled }}
---
# Only the team's own pods may connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: {{ $name }}}
  policyTypes: [Ingress]
  {{- $ports := list }}
  {{- range $agent.containers }}{{ range .ports }}
  {{- $ports = append $ports (dict "port" .containerPort "protocol" (.protocol | default "TCP")) }}
  {{- end }}{{ end }}
  {{- if not $sidecar }}
  ingress:
    - from:
        - podSelector:
            matchLabels: {ldp-aimd/team: {{ quote $team }}}
      ports:
        - port: 7072
        - port: 7073
  {{- else if $ports }}
  # Your program's own ports are open to all.
  ingress:
    - ports: {{ toJson $ports }}
  {{- end }}
{{- end }}
{{- end }}
