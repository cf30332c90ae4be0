{{/* Every agent's values, as JSON, with the defaults and with all that the release itself can fill in. */}}
{{- define "ldp-aimd.agents" -}}
{{- $agents := dict -}}
{{- $full := include "ldp-aimd.name" . -}}
{{- $here := .Values.aggregator.enabled -}}
{{- $identities := include "ldp-aimd.identities" . | fromJson -}}
{{- range $team, $given := .Values.agents }}{{ if not (kindIs "invalid" $given) -}}
  {{- $agent := mergeOverwrite (deepCopy $.Values.agentDefaults) (deepCopy $given) -}}
  {{- $name := $agent.name | default (print $full "-" (include "ldp-aimd.slug" $team)) -}}
  {{- $_ := set $agent "name" $name -}}
  {{- $_ := set $agent "serviceName" ($agent.serviceName | default $name) -}}

  {{- $identity := get $identities $team | default dict -}}
  {{- if $agent.tokenSecret.name -}}
  {{- else if not $here -}}
    {{- if not $.Values.tls.clientCertificates }}{{ fail (printf "agents.%s.tokenSecret.name: name the Secret that holds the team's token" $team) }}{{ end -}}
  {{- else if not $identity -}}
    {{- fail (printf "agents.%s: there is no team or identity of that name; add it to a pool's teams" $team) -}}
  {{- else if $identity.existingSecret -}}
    {{- $_ := set $agent "tokenSecret" (merge $identity.existingSecret (dict "key" "token")) -}}
  {{- else if not $identity.certificate -}}
    {{- $_ := set $agent "tokenSecret" (dict "name" (include "ldp-aimd.tokensSecret" $) "key" $team) -}}
  {{- end -}}

  {{- $config := dict "service_token_file" "/etc/ldp-aimd/service/token" -}}
  {{- if $here -}}
    {{- $_ := set $config "aggregator" (printf "%s-%s:7070" $full ($.Values.relays.enabled | ternary "relay" "aggregator")) -}}
    {{- if and (eq (len ($identity.pools | default list)) 1) (not $agent.config.upstreams) $.Values.pools -}}
      {{- $_ := set $config "pool" (first $identity.pools) -}}
    {{- end -}}
  {{- else if not (or $agent.config.aggregator $agent.existingConfigMap) -}}
    {{- fail (printf "agents.%s.config.aggregator: give the aggregator's address, as in ldp-aimd-aggregator.ldp-aimd.svc:7070" $team) -}}
  {{- end -}}
  {{- if not $agent.config.name }}{{ $_ := set $config "team" ($identity.team | default $team) }}{{ end -}}
  {{- if $agent.tokenSecret.name }}{{ $_ := set $config "token_file" (print "/etc/ldp-aimd/tokens/" $team) }}{{ end -}}
  {{- if or $.Values.tls.enabled $agent.tlsSecret -}}
    {{- $_ := set $config "tls" (include "ldp-aimd.clientTls" $ | fromJson) -}}
    {{- if $agent.tlsSecret -}}
    {{- else if and $here (not $.Values.tls.clientCertificates) -}}
      {{- $_ := set $agent "tlsSecret" (include "ldp-aimd.tlsSecret" $) -}}
    {{- else if and $here (not $.Values.tls.existingSecret) -}}
      {{- $_ := set $agent "tlsSecret" (print $name "-tls") -}}
      {{- $_ := set $agent "certificate" ($identity.certificate | default (include "ldp-aimd.slug" $team)) -}}
    {{- else -}}
      {{- fail (printf "agents.%s.tlsSecret: name the Secret that holds the agent's certificates" $team) -}}
    {{- end -}}
  {{- end -}}
  {{- $_ := set $agent "config" (mergeOverwrite $config $agent.config) -}}
  {{- $_ := set $agents $team $agent -}}
{{- end }}{{ end -}}
{{ toJson $agents }}
{{- end }}

{{/* The agent's container. It takes `root`, the `agent` and its `volumes`. */}}
{{- define "ldp-aimd.agentContainer" -}}
{{- $sidecar := not (empty .agent.containers) -}}
- name: agent
  {{- include "ldp-aimd.container" .root | nindent 2 }}
  args:
    - agent
    - /etc/ldp-aimd/agent/agent.toml
    {{- if .agent.config.name }}
    - --name=$(POD_NAME)
    {{- end }}
    {{- if and .agent.existingConfigMap .root.Values.relays.enabled }}
    - --aggregator={{ .agent.config.aggregator }}
    {{- end }}
    - --listen={{ $sidecar | ternary "127.0.0.1" "0.0.0.0" }}:7072
    - --http=0.0.0.0:7073
    {{- if not .agent.config.service_tls }}
    - --mesh
    {{- end }}
    - --keep-trying
    - --log-format=json
  env:
    - name: POD_NAME
      valueFrom:
        fieldRef: {fieldPath: metadata.name}
  {{- if $sidecar }}
  # As a native sidecar the agent starts before the program and ends after it. It has no readiness probe,
  # since a pool's outage must not take your pods out of service.
  restartPolicy: Always
  ports:
    - {name: agent-http, containerPort: 7073}
  {{- include "ldp-aimd.probes" (dict "port" "agent-http" "started" "/healthz") | nindent 2 }}
  {{- else }}
  ports:
    - {name: grpc, containerPort: 7072}
    - {name: http, containerPort: 7073}
  {{- include "ldp-aimd.probes" (dict "port" "http" "started" "/healthz" "ready" "/readyz") | nindent 2 }}
  # It goes on serving until every node has heard that the Service has dropped it.
  lifecycle:
    preStop:
      exec: {command: [sleep, "5"]}
  {{- end }}
  resources: {{- toYaml .agent.resources | nindent 4 }}
  volumeMounts:
    {{- include "ldp-aimd.mounts" .volumes | trim | nindent 4 }}
    {{- if .agent.ledger.size }}
    - {name: ledger, mountPath: /var/lib/ldp-aimd}
    {{- end }}
    {{- with .agent.volumeMounts }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}

{{/* The volumes that the chart gives an agent. It takes `root`, the `agent` and its `team`. */}}
{{- define "ldp-aimd.agentVolumes" -}}
- name: agent
  configMap: {name: {{ .agent.existingConfigMap | default .agent.name }}}
- name: service
  secret: {secretName: {{ .agent.serviceTokenSecret | default .agent.name }}, defaultMode: 0440}
{{- with .agent.tokenSecret.name }}
- name: tokens
  secret:
    secretName: {{ . }}
    defaultMode: 0440
    items: [{key: {{ quote $.agent.tokenSecret.key }}, path: {{ quote $.team }}}]
{{- end }}
{{- with .agent.tlsSecret }}
- name: tls
  secret:
    secretName: {{ . }}
    defaultMode: 0440
    {{- if not $.root.Values.tls.clientCertificates }}
    items: [{key: ca.crt, path: ca.crt}]
    {{- end }}
{{- end }}
{{- end }}
