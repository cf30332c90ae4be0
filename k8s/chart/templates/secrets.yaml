{{- /* All that is random. Each value is made once and then read from the cluster, and no uninstall removes it. */}}

{{- /* A Secret's key as it is in the cluster, or a new token. It takes the context, the Secret and the key. */}}
{{- define "ldp-aimd.token" -}}
{{- $secret := lookup "v1" "Secret" (first .).Release.Namespace (index . 1) -}}
{{ dig "data" (last .) "" $secret | default (randAlphaNum 48 | b64enc) | quote }}
{{- end }}

{{- define "ldp-aimd.keptSecret" -}}
apiVersion: v1
kind: Secret
{{ include "ldp-aimd.metadata" (dict "root" (first .) "name" (last .) "kept" true) }}
{{- end }}

{{- if .Values.generateSecrets }}
{{- $names := include "ldp-aimd.ownTokens" . | fromJsonArray }}
{{- if and .Values.aggregator.enabled $names (not .Values.existingTokensSecret) }}
{{- $secret := include "ldp-aimd.tokensSecret" . }}
---
{{ include "ldp-aimd.keptSecret" (list . $secret) }}
data:
  {{- range $names }}
  {{ quote . }}: {{ include "ldp-aimd.token" (list $ $secret .) }}
  {{- end }}
{{- end }}

{{- range include "ldp-aimd.agents" . | fromJson }}{{ if not .serviceTokenSecret }}
---
{{ include "ldp-aimd.keptSecret" (list $ .name) }}
data:
  token: {{ include "ldp-aimd.token" (list $ .name "token") }}
{{- end }}{{ end }}

{{- if not (include "ldp-aimd.certManager" .) }}
{{- range $secret, $hosts := include "ldp-aimd.certificates" . | fromJson }}
---
{{ include "ldp-aimd.keptSecret" (list $ $secret) }}
type: kubernetes.io/tls
data:
  {{- with (lookup "v1" "Secret" $.Release.Namespace $secret).data }}
  {{- toYaml . | nindent 2 }}
  {{- else }}
  {{- /* Each server has an authority of its own, whose key is thrown away, so nobody can issue a second certificate. */}}
  {{- $authority := genCAWithKey "ldp-aimd authority" 3650 (genPrivateKey "ecdsa") }}
  {{- $server := genSignedCertWithKey (first $hosts) nil $hosts 3650 $authority (genPrivateKey "ecdsa") }}
  ca.crt: {{ b64enc $authority.Cert }}
  tls.crt: {{ b64enc $server.Cert }}
  tls.key: {{ b64enc $server.Key }}
  {{- end }}
{{- end }}
{{- end }}
{{- end }}
