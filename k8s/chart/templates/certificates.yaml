{{- if and .Values.tls.clientCertificates (not .Values.tls.enabled) }}
{{- fail "tls.clientCertificates needs tls.enabled" }}
{{- end }}
{{- if include "ldp-aimd.certManager" . }}
{{- $name := include "ldp-aimd.name" . }}
# This authority is for the release alone, since whoever can get a certificate from it can claim any identity.
apiVersion: cert-manager.io/v1
kind: Issuer
{{ include "ldp-aimd.metadata" (dict "root" $ "name" (print $name "-self-signed")) }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
{{ include "ldp-aimd.metadata" (dict "root" $ "name" (print $name "-authority")) }}
spec:
  isCA: true
  commonName: {{ $name }}-authority
  secretName: {{ $name }}-authority
  duration: 87600h
  # A new key would split the pool into those that trust the old one and those that trust the new.
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Never}
  issuerRef: {kind: Issuer, name: {{ $name }}-self-signed}
---
apiVersion: cert-manager.io/v1
kind: Issuer
{{ include "ldp-aimd.metadata" (dict "root" $ "name" $name) }}
spec:
  ca: {secretName: {{ $name }}-authority}
{{- range $secret, $hosts := include "ldp-aimd.certificates" . | fromJson }}
{{- $dials := and $.Values.relays.enabled (eq $secret (include "ldp-aimd.tlsSecret" $)) }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
{{ include "ldp-aimd.metadata" (dict "root" $ "name" (trimSuffix "-tls" $secret)) }}
spec:
  secretName: {{ $secret }}
  dnsNames: {{ toJson $hosts }}
  usages: [digital signature, server auth{{ if $dials }}, client auth{{ end }}]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  issuerRef: {kind: Issuer, name: {{ $name }}}
{{- end }}
{{- range include "ldp-aimd.agents" . | fromJson }}{{ if .certificate }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
{{ include "ldp-aimd.metadata" (dict "root" $ "name" .name) }}
spec:
  secretName: {{ .tlsSecret }}
  dnsNames: [{{ quote .certificate }}]
  usages: [digital signature, client auth]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  issuerRef: {kind: Issuer, name: {{ $name }}}
{{- end }}{{ end }}
{{- end }}
