# The Lease is made here, since the right to create one can't be limited to a name.
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata:
  name: ldp-aimd
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ldp-aimd-aggregator
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ldp-aimd-election
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [ldp-aimd]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ldp-aimd-election
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: ldp-aimd-election}
subjects:
  - {kind: ServiceAccount, name: ldp-aimd-aggregator}
