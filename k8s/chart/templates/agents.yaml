{{- range $team, $agent := include "ldp-aimd.agents" . | fromJson }}
{{- $name := $agent.name }}
{{- $sidecar := not (empty $agent.containers) }}
{{- $stateful := not (empty $agent.ledger.size) }}
{{- $kind := $stateful | ternary "StatefulSet" "Deployment" }}
{{- $workload := dict "root" $ "name" $name "serviceName" $agent.serviceName "component" "agent" "values" $agent "kind" $kind
  "volumes" (include "ldp-aimd.agentVolumes" (dict "root" $ "agent" $agent "team" $team) | fromYamlArray)
  "env" (list
    (dict "name" "POD_NAME" "valueFrom" (dict "fieldRef" (dict "fieldPath" "metadata.name")))
    (dict "name" "POD_IP" "valueFrom" (dict "fieldRef" (dict "fieldPath" "status.podIP"))))
  "mounts" ($stateful | ternary (list (dict "name" "ledger" "mountPath" "/var/lib/ldp-aimd")) list)
  "tls" (not (empty $agent.config.service_tls)) "surges" (not $stateful) "headless" $sidecar "httpPort" 7073
  "labels" (dict "ldp-aimd/member" "true") }}
{{- /* A caller settles and releases a permit with the replica that gave it. */}}
{{- $_ := set $workload "serviceSpec" (dict "sessionAffinity" "ClientIP") }}
{{- if not $agent.ownFile }}
{{- /* The agent follows a new cost or weight as it runs, and a hash of one would let it be guessed. */}}
{{- $fixed := omit $agent.config "cost" "weight" "min" "max" "uses" "upstreams" }}
{{- $_ := set $workload "annotations" (dict "ldp-aimd/config-hash" (toJson $fixed | sha256sum)) }}
---
apiVersion: v1
kind: Secret
{{ include "ldp-aimd.metadata" (dict "root" $ "name" (print $name "-config")) }}
data:
  agent.toml: {{ print (include "ldp-aimd.tomlPairs" $agent.config) "\n" | b64enc }}
{{- end }}
---
apiVersion: apps/v1
kind: {{ $kind }}
{{ include "ldp-aimd.workloadMetadata" $workload }}
spec:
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
  {{- end }}
  {{- include "ldp-aimd.workloadSpec" $workload | trim | nindent 2 }}
      {{ $sidecar | ternary "initContainers" "containers" }}:
        {{- include "ldp-aimd.agentContainer" $workload | nindent 8 }}
      {{- with $agent.containers }}
      containers: {{- toYaml . | nindent 8 }}
      {{- end }}
---
{{ include "ldp-aimd.service" $workload }}
  {{- if $sidecar }}
  # This is only for Prometheus and `helm test`. Before Kubernetes 1.33, a port's name is not looked up in a sidecar.
  ports:
    - {name: http, port: 7073, targetPort: 7073}
  {{- else }}
  ports:
    - {name: grpc, port: 7072, targetPort: grpc}
    - {name: http, port: 7073, targetPort: http}
  {{- end }}
{{- include "ldp-aimd.availability" $workload }}
{{- if $.Values.networkPolicy.enabled }}
---
{{ include "ldp-aimd.policy" $workload }}
    {{- $ports := list }}
    {{- range $agent.containers }}{{ range .ports }}
    {{- $ports = append $ports (dict "port" .containerPort "protocol" (.protocol | default "TCP")) }}
    {{- end }}{{ end }}
    {{- if not $sidecar }}
    # Only the team's own pods may call it.
    - from:
        - podSelector:
            matchLabels: {ldp-aimd/team: {{ quote $team }}}
      ports:
        - port: 7072
        - port: 7073
    {{- else if $ports }}
    # Your program's own ports are open to all.
    - ports: {{ toJson $ports }}
    {{- end }}
{{- end }}
{{- end }}
