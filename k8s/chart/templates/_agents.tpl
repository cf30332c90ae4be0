{{/* Every agent's values, as JSON, with the defaults and with all that the release itself can fill in. */}}
{{- define "ldp-aimd.agents" -}}
{{- $agents := dict -}}
{{- $full := include "ldp-aimd.name" . -}}
{{- $taken := dict -}}
{{- range list "aggregator" "relay" "gateway" "metrics" "election" "check" "secrets" "tokens" }}{{ $_ := set $taken (print $full "-" .) "the chart itself" }}{{ end -}}
{{- $here := .Values.aggregator.enabled -}}
{{- $identities := include "ldp-aimd.identities" . | fromJson -}}
{{- range $team, $given := .Values.agents }}{{ if not (kindIs "invalid" $given) -}}
  {{- $agent := include "ldp-aimd.values" (list $ (mergeOverwrite (deepCopy $.Values.agentDefaults) (deepCopy $given))) | fromJson -}}
  {{- $name := $agent.name | default (print $full "-" (include "ldp-aimd.slug" $team)) -}}
  {{- $_ := set $agent "name" $name -}}
  {{- $_ := set $agent "serviceName" ($agent.serviceName | default $name) -}}
  {{- $_ := set $agent "ownFile" (or $agent.existingConfigSecret $agent.existingConfigMap) -}}
  {{- include "ldp-aimd.guardPrivacy" (list $team $agent) -}}
  {{- /* A StatefulSet's name, with a hash, must fit in a label. */ -}}
  {{- $longest := empty $agent.ledger.size | ternary 63 52 -}}
  {{- if gt (len $name) $longest }}{{ fail (printf "agents.%s.name: %s has more than %d characters; give a shorter name" $team $name $longest) }}{{ end -}}
  {{- with get $taken $name }}{{ fail (printf "agents.%s.name: %s is taken by %s; give another name" $team $name .) }}{{ end -}}
  {{- $_ := set $taken $name (print "agents." $team) -}}
  {{- include "ldp-aimd.addServiceTls" (list $ $agent) -}}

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
  {{- else if not (or $agent.config.aggregator $agent.ownFile) -}}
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
      {{- fail (printf "agents.%s.tlsSecret: name a Secret with the aggregator's ca.crt, or set tls.enabled to false if the aggregator has no TLS" $team) -}}
    {{- end -}}
  {{- end -}}
  {{- $_ := set $agent "config" (mergeOverwrite $config $agent.config) -}}
  {{- $_ := set $agents $team $agent -}}
{{- end }}{{ end -}}
{{ toJson $agents }}
{{- end }}

{{/* Changes an agent's values so that it spends one privacy budget, once. It takes its team and those values. */}}
{{- define "ldp-aimd.guardPrivacy" -}}
{{- $team := first . }}{{ $agent := last . }}{{ $privacy := $agent.config.privacy -}}
{{- $private := kindIs "map" $privacy -}}
{{- if not (hasKey $agent "replicas") -}}
  {{- /* A file of yours may have a budget too. */ -}}
  {{- $_ := set $agent "replicas" (or $private $agent.ownFile | empty | ternary 2 1) -}}
{{- end -}}
{{- if and $private $agent.autoscaling.enabled -}}
  {{- fail (printf "agents.%s.autoscaling: each new replica would spend the privacy budget again; give a number of replicas" $team) -}}
{{- end -}}
{{- if and $private (or $privacy.ledger (ne ($privacy.scope | default "") "event")) -}}
  {{- $ledger := $privacy.ledger | default "agent.ledger" -}}
  {{- $_ := set $privacy "ledger" (isAbs $ledger | ternary $ledger (print "/var/lib/ldp-aimd/" $ledger)) -}}
  {{- $mounted := false -}}
  {{- range $agent.volumeMounts }}{{ if hasPrefix .mountPath $privacy.ledger }}{{ $mounted = true }}{{ end }}{{ end -}}
  {{- if $mounted -}}
  {{- else if hasPrefix "/var/lib/ldp-aimd/" $privacy.ledger -}}
    {{- $_ := set $agent.ledger "size" ($agent.ledger.size | default "1Gi") -}}
  {{- else -}}
    {{- fail (printf "agents.%s.config.privacy.ledger: no volume holds this path; leave the key out, and the chart adds one" $team) -}}
  {{- end -}}
{{- end -}}
{{- end }}

{{/* The agent's container. It takes its workload. */}}
{{- define "ldp-aimd.agentContainer" -}}
{{- $sidecar := not (empty .values.containers) -}}
- name: agent
  {{- include "ldp-aimd.container" . | nindent 2 }}
  args:
    - agent
    - /etc/ldp-aimd/agent/agent.toml
    {{- if .values.config.name }}
    - --name=$(POD_NAME)
    {{- end }}
    {{- if and .values.ownFile .root.Values.relays.enabled }}
    - --aggregator={{ .values.config.aggregator }}
    {{- end }}
    - --listen={{ $sidecar | ternary "127.0.0.1" "0.0.0.0" }}:7072
    {{- if and $sidecar .values.serviceTlsSecret }}
    # Your program needs no TLS over loopback. Prometheus shows the token over the network, so it does.
    - --http=127.0.0.1:7073
    - --https=[$(POD_IP)]:7073
    {{- else }}
    - --http=0.0.0.0:7073
    {{- end }}
    - --keep-trying
    {{- include "ldp-aimd.serviceArguments" . | nindent 4 }}
  {{- if $sidecar }}
  # As a native sidecar the agent starts before the program and ends after it. It has no readiness probe,
  # since a pool's outage must not take your pods out of service.
  restartPolicy: Always
  ports:
    - {name: agent-http, containerPort: 7073}
  {{- include "ldp-aimd.probes" (dict "port" "agent-http" "tls" .tls "started" "/healthz") | nindent 2 }}
  {{- else }}
  ports:
    - {name: grpc, containerPort: 7072}
    - {name: http, containerPort: 7073}
  {{- include "ldp-aimd.probes" (dict "port" "http" "tls" .tls "started" "/healthz" "ready" "/readyz") | nindent 2 }}
  {{- include "ldp-aimd.preStop" . | nindent 2 }}
  {{- end }}
{{- end }}

{{/* The volumes that the chart gives an agent. It takes `root`, the `agent` and its `team`. */}}
{{- define "ldp-aimd.agentVolumes" -}}
{{- with .agent.existingConfigMap }}
- {name: agent, configMap: {name: {{ . }}}}
{{- else }}
- {{ include "ldp-aimd.secretVolume" (list "agent" (.agent.existingConfigSecret | default (print .agent.name "-config"))) }}
{{- end }}
- {{ include "ldp-aimd.secretVolume" (list "service" (.agent.serviceTokenSecret | default .agent.name)) }}
{{- with .agent.serviceTlsSecret }}
- {{ include "ldp-aimd.secretVolume" (list "service-tls" .) }}
{{- end }}
{{- with .agent.tokenSecret.name }}
- {{ include "ldp-aimd.secretVolume" (list "tokens" . $.agent.tokenSecret.key $.team) }}
{{- end }}
{{- with .agent.tlsSecret }}
- {{ include "ldp-aimd.secretVolume" ($.root.Values.tls.clientCertificates | ternary (list "tls" .) (list "tls" . "ca.crt")) }}
{{- end }}
{{- end }}
