image:
  repository: varve # Build ops/deploy/docker/Dockerfile, and push it to a registry of yours.
  tag: "" # The chart's appVersion, if empty.
  pullSecrets: []

# Required: s3://BUCKET/PREFIX.
store: ""
# A Secret with the AWS_* variables. Leave it empty if the service account has the right.
storeSecret: ""
serviceAccountName: ""

# A Secret with the keys token, catalog (a postgres:// URL) and, if need be, temporal-api-key.
secret: varve

temporal:
  address: "" # Required: HOST:PORT.
  namespace: varve
  ui: ""
  tls: false
  caSecret: "" # A Secret with ca.crt.
  clientSecret: "" # A Secret with tls.crt and tls.key.

# Variables for every role. Each role also takes env, resources, nodeSelector and tolerations,
# and a node a storageClass.
env: {}

roles:
  controller: {replicas: 2}
  worker: {replicas: 2}
  # Decommission a node before you lower its role's replicas.
  pageserver: {replicas: 3, disk: 100Gi}
  safekeeper: {replicas: 3, disk: 50Gi}
  compute: {replicas: 1, disk: 100Gi}
