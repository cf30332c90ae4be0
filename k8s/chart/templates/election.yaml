{{- if .Values.aggregator.enabled }}
{{- $name := include "ldp-aimd.name" . }}
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata:
  name: {{ $name }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}-aggregator
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-election
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $name }}]
    verbs: [get, create, update]
  # The leader creates the store itself, so that no upgrade, rollback or uninstall touches it.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [{{ $name }}-store, {{ $name }}-store-bills]
    verbs: [get, create, patch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-election
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-election}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}-aggregator}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}-election
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: {{ $name }}-aggregator}
  policyTypes: [Egress]
  egress:
    - ports:
        {{- range .Values.networkPolicy.apiServerPorts }}
        - port: {{ . }}
        {{- end }}
{{- end }}
{{- end }}
