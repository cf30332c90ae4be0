{{- if .Values.aggregator.enabled }}
{{- $name := include "ldp-aimd.name" . }}
{{- $account := (include "ldp-aimd.values" (list . .Values.aggregator) | fromJson).serviceAccountName }}
apiVersion: coordination.k8s.io/v1
kind: Lease
{{ include "ldp-aimd.metadata" (dict "root" $ "name" $name) }}
{{- /* An uninstall keeps the account and its rights, so that the last leader can store the exact spending as it stops. */}}
{{- if not $account }}
---
apiVersion: v1
kind: ServiceAccount
{{ include "ldp-aimd.metadata" (dict "root" $ "name" (print $name "-aggregator") "kept" true) }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "ldp-aimd.metadata" (dict "root" $ "name" (print $name "-election") "kept" true) }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $name }}]
    verbs: [get, watch, create, update]
  # The leader creates the store itself, so that no upgrade, rollback or uninstall touches it.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [{{ $name }}-store, {{ $name }}-store-bills]
    verbs: [get, create, patch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ include "ldp-aimd.metadata" (dict "root" $ "name" (print $name "-election") "kept" true) }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-election}
subjects:
  - {kind: ServiceAccount, name: {{ $account | default (print $name "-aggregator") }}}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "ldp-aimd.metadata" (dict "root" $ "name" (print $name "-election")) }}
{{ include "ldp-aimd.mayReachApiServer" (dict "root" . "name" (print $name "-aggregator")) }}
{{- end }}
{{- end }}
