apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ldp-aimd-aggregator
spec:
  template:
    spec:
      containers:
        - name: aggregator
          volumeMounts:
            - {mountPath: /etc/ldp-aimd/tokens, $patch: delete}
            - {name: tls, mountPath: /etc/ldp-aimd/tls, readOnly: true}
      volumes:
        - {name: tokens, $patch: delete}
        - name: tls
          secret: {secretName: ldp-aimd-aggregator-tls, defaultMode: 0440}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: search
spec:
  template:
    spec:
      initContainers:
        - name: agent
          volumeMounts:
            - {mountPath: /etc/ldp-aimd/tokens, $patch: delete}
            - {name: tls, mountPath: /etc/ldp-aimd/tls, readOnly: true}
      volumes:
        - {name: tokens, $patch: delete}
        - name: tls
          secret: {secretName: search-tls, defaultMode: 0440}
