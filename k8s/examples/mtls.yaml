# Give this after sidecars.yaml. Members then prove who they are with certificates from cert-manager, and not tokens.
tls: {enabled: true, clientCertificates: true}
identities:
  operator: {certificate: operator}
  search: {certificate: search}
