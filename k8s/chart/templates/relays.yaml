{{- if and .Values.aggregator.enabled .Values.relays.enabled }}
{{- range $name, $pool := .Values.pools }}{{ if and $pool (eq (toString $pool.kind) "quota") }}
{{- fail (printf "relays.enabled: the pool %s is a quota, and relays serve only supplies and loads; turn relays off, or give it a release of its own" $name) }}
{{- else if and $pool (eq (toString $pool.kind) "supply") (regexMatch "[1-9]" (toString $pool.handover)) }}
{{- fail (printf "relays.enabled: the pool %s has a handover, so its members must reach the aggregator itself; turn relays off, or give it a release of its own" $name) }}
{{- end }}{{ end }}
{{- $aggregator := print (include "ldp-aimd.name" .) "-aggregator" }}
{{- $name := print (include "ldp-aimd.name" .) "-relay" }}
{{- $pod := dict "root" . "name" $name "values" .Values.relays "surges" true "labels" (dict "ldp-aimd/member" "true") }}
{{- $volumes := include "ldp-aimd.serverVolumes" . | fromJsonArray }}
# When a relay goes away its members move to another and keep their grants, but none rises for one lease.
# So relays go one at a time, a lease apart.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
spec:
  minReadySeconds: {{ .Values.relays.minReadySeconds }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: {{ $name }}}
  template:
    metadata: {{- include "ldp-aimd.podMetadata" $pod | nindent 6 }}
    spec:
      {{- include "ldp-aimd.pod" $pod | nindent 6 }}
      terminationGracePeriodSeconds: 10
      automountServiceAccountToken: false
      containers:
        - name: relay
          {{- include "ldp-aimd.container" . | nindent 10 }}
          args:
            - serve
            - /etc/ldp-aimd/pools/pools.toml
            - --upstream={{ $aggregator }}:7070
            - --listen=0.0.0.0:7070
            - --http=0.0.0.0:7071
            - --keep-trying
            - --log-format=json
            {{- if not .Values.tls.enabled }}
            - --mesh
            {{- end }}
          ports:
            - {name: grpc, containerPort: 7070}
            - {name: http, containerPort: 7071}
          {{- include "ldp-aimd.probes" (dict "port" "http" "started" "/healthz" "ready" "/readyz") | nindent 10 }}
          resources: {{- toYaml .Values.relays.resources | nindent 12 }}
          volumeMounts: {{- include "ldp-aimd.mounts" $volumes | trim | nindent 12 }}
      volumes: {{- toYaml $volumes | nindent 8 }}
---
{{ include "ldp-aimd.serviceHead" (dict "root" . "name" $name "job" "relay") }}
spec:
  selector: {app.kubernetes.io/name: {{ $name }}}
  ports:
    - {name: grpc, port: 7070, targetPort: grpc}
    - {name: http, port: 7071, targetPort: http}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: {{ $name }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ $name }}}
  minReplicas: {{ .Values.relays.minReplicas }}
  maxReplicas: {{ .Values.relays.maxReplicas }}
  metrics:
    # The target is low because streams stay where they are. A new relay must be there before its members.
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 50}
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 900
      policies:
        - {type: Pods, value: 1, periodSeconds: 300}
---
{{ include "ldp-aimd.disruptionBudget" $name }}
{{- if .Values.networkPolicy.enabled }}
---
{{ include "ldp-aimd.membersOnly" $name }}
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
