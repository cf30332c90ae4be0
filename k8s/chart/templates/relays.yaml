{{- if and .Values.aggregator.enabled .Values.relays.enabled }}
{{- range $name, $pool := .Values.pools }}{{ if and $pool (eq (toString $pool.kind) "quota") }}
{{- fail (printf "relays.enabled: the pool %s is a quota, and relays serve only supplies and loads; turn relays off, or give it a release of its own" $name) }}
{{- else if and $pool (eq (toString $pool.kind) "supply") (regexMatch "[1-9]" (toString $pool.handover)) }}
{{- fail (printf "relays.enabled: the pool %s has a handover, so its members must reach the aggregator itself; turn relays off, or give it a release of its own" $name) }}
{{- end }}{{ end }}
{{- $aggregator := print (include "ldp-aimd.name" .) "-aggregator" }}
{{- $name := print (include "ldp-aimd.name" .) "-relay" }}
{{- $values := include "ldp-aimd.values" (list . .Values.relays) | fromJson }}
{{- $_ := set $values "autoscaling" (merge (pick $values "minReplicas" "maxReplicas") $values.autoscaling) }}
{{- $_ := set $values "replicas" $values.minReplicas }}
{{- $volumes := include "ldp-aimd.serverVolumes" . | fromJsonArray }}
{{- $workload := dict "root" . "name" $name "component" "relay" "values" $values "volumes" $volumes "tls" .Values.tls.enabled
  "surges" true "labels" (dict "ldp-aimd/member" "true") }}
# When a relay goes away its members move to another and keep their grants, but none rises for one lease.
# So relays go one at a time, a lease apart.
apiVersion: apps/v1
kind: Deployment
{{ include "ldp-aimd.workloadMetadata" $workload }}
spec:
  minReadySeconds: {{ $values.minReadySeconds }}
  {{- include "ldp-aimd.workloadSpec" $workload | trim | nindent 2 }}
      containers:
        - name: relay
          {{- include "ldp-aimd.container" $workload | nindent 10 }}
          args:
            - serve
            - /etc/ldp-aimd/pools/pools.toml
            - --upstream={{ $aggregator }}:7070
            - --listen=0.0.0.0:7070
            - --http=0.0.0.0:7071
            - --keep-trying
            {{- include "ldp-aimd.serviceArguments" $workload | nindent 12 }}
          ports:
            - {name: grpc, containerPort: 7070}
            - {name: http, containerPort: 7071}
          {{- include "ldp-aimd.probes" (dict "port" "http" "started" "/healthz" "ready" "/readyz") | nindent 10 }}
---
{{ include "ldp-aimd.service" $workload }}
  ports:
    - {name: grpc, port: 7070, targetPort: grpc}
    - {name: http, port: 7071, targetPort: http}
{{- include "ldp-aimd.availability" $workload }}
{{- if .Values.networkPolicy.enabled }}
---
{{ include "ldp-aimd.membersOnly" $workload }}
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: {{ $aggregator }}}
      ports:
        - port: 7070
    # DNS may be at any address.
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
{{- end }}
{{- end }}
