{{- if .Values.aggregator.enabled }}
{{- $name := print (include "ldp-aimd.name" .) "-aggregator" }}
{{- $pod := dict "root" . "name" $name "values" .Values.aggregator }}
{{- $volumes := include "ldp-aimd.serverVolumes" . | fromJsonArray }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
spec:
  replicas: {{ .Values.aggregator.replicas }}
  serviceName: {{ $name }}
  # Under the default policy, a pod that cannot start blocks the rollout that would fix it.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: {{ $name }}}
  template:
    metadata: {{- include "ldp-aimd.podMetadata" $pod | nindent 6 }}
    spec:
      {{- include "ldp-aimd.pod" $pod | nindent 6 }}
      terminationGracePeriodSeconds: 5
      serviceAccountName: {{ $name }}
      automountServiceAccountToken: true
      containers:
        - name: aggregator
          {{- include "ldp-aimd.container" . | nindent 10 }}
          args:
            - serve
            - /etc/ldp-aimd/pools/pools.toml
            - --listen=0.0.0.0:7070
            - --http=0.0.0.0:7071
            - --log-format=json
            {{- if not .Values.tls.enabled }}
            - --mesh
            {{- end }}
            # A lone aggregator holds the election too, so that no scaling or rollback leaves two serving.
            - --election=kubernetes://{{ include "ldp-aimd.name" . }}
              {{- if ne .Values.aggregator.electionLease "3s" }}?lease={{ .Values.aggregator.electionLease }}{{ end }}
          ports:
            - {name: grpc, containerPort: 7070}
            - {name: http, containerPort: 7071}
          # A new pod must reach the Lease before a rollout goes on. After that it stays in the Service
          # through an outage of the API server, so that members find the next leader at once.
          {{- include "ldp-aimd.probes" (dict "port" "http" "started" "/readyz" "ready" "/healthz") | nindent 10 }}
          resources: {{- toYaml .Values.aggregator.resources | nindent 12 }}
          volumeMounts: {{- include "ldp-aimd.mounts" $volumes | trim | nindent 12 }}
      volumes: {{- toYaml $volumes | nindent 8 }}
---
{{ include "ldp-aimd.serviceHead" (dict "root" . "name" $name "job" "aggregator") }}
spec:
  selector: {app.kubernetes.io/name: {{ $name }}}
  ports:
    - {name: grpc, port: 7070, targetPort: grpc}
    - {name: http, port: 7071, targetPort: http}
---
{{ include "ldp-aimd.disruptionBudget" $name }}
{{- if .Values.networkPolicy.enabled }}
---
{{ include "ldp-aimd.membersOnly" $name }}
{{- end }}
{{- end }}
