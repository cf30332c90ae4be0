{{/* The gateway's values, as JSON, with all that the release itself can fill in. */}}
{{- define "ldp-aimd.gateway" -}}
{{- $values := include "ldp-aimd.values" (list . .Values.gateway) | fromJson -}}
{{- $_ := set $values "serviceName" (print (include "ldp-aimd.name" .) "-gateway") -}}
{{- $_ := set $values.config "token_file" "/etc/ldp-aimd/tokens/gateway" -}}
{{- if .Values.tls.enabled }}{{ $_ := set $values.config "tls" (include "ldp-aimd.clientTls" . | fromJson) }}{{ end -}}
{{- include "ldp-aimd.addServiceTls" (list . $values) -}}
{{ toJson $values }}
{{- end }}

{{- if .Values.gateway.enabled }}
{{- if not (and .Values.aggregator.enabled .Values.teams .Values.pools) }}
{{- fail "gateway.enabled: the gateway needs the release's aggregator, its `pools`, and `teams` beside those" }}
{{- else if .Values.tls.clientCertificates }}
{{- fail "gateway.enabled: the gateway and its teams show tokens, so turn tls.clientCertificates off" }}
{{- end }}
{{- $values := include "ldp-aimd.gateway" . | fromJson }}
{{- $name := $values.serviceName }}
{{- $tls := not (empty $values.config.service_tls) }}
{{- $volumes := include "ldp-aimd.poolsVolumes" . | fromJsonArray }}
{{- if .Values.tls.enabled }}
{{- $volumes = append $volumes (include "ldp-aimd.secretVolume" (list "tls" (include "ldp-aimd.tlsSecret" .) "ca.crt") | fromJson) }}
{{- end }}
{{- with $values.serviceTlsSecret }}
{{- $volumes = append $volumes (include "ldp-aimd.secretVolume" (list "service-tls" .) | fromJson) }}
{{- end }}
{{- $keys := list }}
{{- range $upstream, $given := .Values.upstreams }}{{ with ($given).apiKeySecret }}
{{- $keys = append $keys (dict "secret" (dict "name" .name "items" (list (dict "key" (.key | default "key") "path" $upstream)))) }}
{{- end }}{{ end }}
{{- with $keys }}{{ $volumes = append $volumes (dict "name" "keys" "projected" (dict "defaultMode" 0440 "sources" .)) }}{{ end }}
{{- $workload := dict "root" . "name" $name "component" "gateway" "values" $values "volumes" $volumes "tls" $tls "surges" true "httpPort" 7073
  "labels" (dict "ldp-aimd/member" "true") "annotations" (dict "ldp-aimd/config-hash" (toJson $values.config | sha256sum)) }}
apiVersion: apps/v1
kind: Deployment
{{ include "ldp-aimd.workloadMetadata" $workload }}
spec:
  {{- include "ldp-aimd.workloadSpec" $workload | trim | nindent 2 }}
      containers:
        - name: gateway
          {{- include "ldp-aimd.container" $workload | nindent 10 }}
          args:
            - gateway
            - /etc/ldp-aimd/pools/pools.toml
            - --aggregator={{ include "ldp-aimd.name" . }}-aggregator:7070
            - --http=0.0.0.0:7073
            - --keep-trying
            {{- include "ldp-aimd.serviceArguments" $workload | nindent 12 }}
          ports:
            - {name: http, containerPort: 7073}
          {{- include "ldp-aimd.probes" (dict "port" "http" "tls" $tls "started" "/healthz" "ready" "/readyz") | nindent 10 }}
          {{- include "ldp-aimd.preStop" . | nindent 10 }}
---
{{ include "ldp-aimd.service" $workload }}
  ports:
    - {name: http, port: 7073, targetPort: http, appProtocol: {{ $tls | ternary "https" "http" }}}
{{- include "ldp-aimd.availability" $workload }}
{{- if .Values.networkPolicy.enabled }}
---
{{ include "ldp-aimd.policy" $workload }}
    # Any program may connect, and its token says whose it is.
    - ports:
        - port: 7073
{{- end }}
{{- with $values.ingress }}{{ if .enabled }}
{{- if not .host }}{{ fail "gateway.ingress.host: give the name under which programs reach the gateway" }}{{ end }}
{{- /* By default ingress-nginx takes bodies of 1 MB, and cuts a call that is silent for a minute. */}}
{{- $nginx := dict
  "nginx.ingress.kubernetes.io/backend-protocol" ($tls | ternary "HTTPS" "HTTP")
  "nginx.ingress.kubernetes.io/proxy-body-size" "0"
  "nginx.ingress.kubernetes.io/proxy-read-timeout" "600" }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
{{ include "ldp-aimd.metadata" (dict "root" $ "name" $name "annotations" (merge .annotations $nginx)) }}
spec:
  {{- with .className }}
  ingressClassName: {{ . }}
  {{- end }}
  tls:
    - hosts: [{{ quote .host }}]
      {{- with .tlsSecret }}
      secretName: {{ . }}
      {{- end }}
  rules:
    - host: {{ quote .host }}
      http:
        paths:
          # The metrics and probes stay inside the cluster.
          - path: /proxy
            pathType: Prefix
            backend:
              service: {name: {{ $name }}, port: {name: http}}
{{- end }}{{ end }}
{{- else if .Values.upstreams }}
{{- fail "upstreams: only the gateway serves these, so set gateway.enabled" }}
{{- end }}
