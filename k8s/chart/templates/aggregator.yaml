{{- if .Values.aggregator.enabled }}
{{- $name := print (include "ldp-aimd.name" .) "-aggregator" }}
{{- $values := include "ldp-aimd.values" (list . .Values.aggregator) | fromJson }}
{{- $_ := set $values "serviceAccountName" ($values.serviceAccountName | default $name) }}
{{- $volumes := include "ldp-aimd.serverVolumes" . | fromJsonArray }}
{{- $workload := dict "root" . "name" $name "component" "aggregator" "values" $values "volumes" $volumes "tls" .Values.tls.enabled }}
apiVersion: apps/v1
kind: StatefulSet
{{ include "ldp-aimd.workloadMetadata" $workload }}
spec:
  serviceName: {{ $name }}
  # Under the default policy, a pod that cannot start blocks the rollout that would fix it.
  podManagementPolicy: Parallel
  {{- include "ldp-aimd.workloadSpec" $workload | nindent 2 }}
      containers:
        - name: aggregator
          {{- include "ldp-aimd.container" $workload | nindent 10 }}
          args:
            - serve
            - /etc/ldp-aimd/pools/pools.toml
            - --listen=0.0.0.0:7070
            - --http=0.0.0.0:7071
            # A lone aggregator holds the election too, so that no scaling or rollback leaves two serving.
            - --election=kubernetes://{{ include "ldp-aimd.name" . }}
              {{- if ne $values.electionLease "3s" }}?lease={{ $values.electionLease }}{{ end }}
            {{- include "ldp-aimd.serviceArguments" $workload | nindent 12 }}
          ports:
            - {name: grpc, containerPort: 7070}
            - {name: http, containerPort: 7071}
          # A new pod must reach the Lease before a rollout goes on. After that it stays in the Service
          # through an outage of the API server, so that members find the next leader at once.
          {{- include "ldp-aimd.probes" (dict "port" "http" "started" "/readyz" "ready" "/healthz") | nindent 10 }}
---
{{ include "ldp-aimd.service" $workload }}
  ports:
    - {name: grpc, port: 7070, targetPort: grpc}
    - {name: http, port: 7071, targetPort: http}
{{- include "ldp-aimd.availability" $workload }}
{{- if .Values.networkPolicy.enabled }}
---
{{ include "ldp-aimd.membersOnly" $workload }}
{{- end }}
{{- end }}
