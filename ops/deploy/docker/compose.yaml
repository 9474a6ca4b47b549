# A whole cluster on one machine, to try Varve out:
#
#   export VARVE_TOKEN=$(openssl rand -hex 24) CATALOG_PASSWORD=$(openssl rand -hex 24) STORE_SECRET=$(openssl rand -hex 24)
#   docker compose up --build --detach
#   VARVE_API=http://127.0.0.1:7480 varve tenant create shop
#
# The volumes need the same three values at each later start.
name: varve

x-role: &role
  image: varve
  pull_policy: never
  restart: unless-stopped
  stop_grace_period: 15s

x-common: &common
  VARVE_TOKEN: ${VARVE_TOKEN:?set it to a long random text}
  VARVE_LISTEN: 0.0.0.0:7480

x-store: &store
  VARVE_STORE: s3://varve/cluster
  AWS_ENDPOINT_URL: http://store:7070
  AWS_ACCESS_KEY_ID: varve
  AWS_SECRET_ACCESS_KEY: ${STORE_SECRET:?set it to a long random text}
  AWS_EC2_METADATA_DISABLED: "true"

x-control: &control
  <<: [*common, *store]
  VARVE_CATALOG: postgres://varve:${CATALOG_PASSWORD:?set it to random letters and digits}@catalog/varve?sslmode=disable
  VARVE_TEMPORAL: temporal:7233

x-node: &node
  <<: *common
  VARVE_API: http://controller:7480
  VARVE_DATA_LISTEN: 0.0.0.0:7481

services:
  catalog:
    image: postgres:17
    restart: unless-stopped
    environment: {POSTGRES_USER: varve, POSTGRES_PASSWORD: "${CATALOG_PASSWORD}"}
    volumes: ["catalog:/var/lib/postgresql/data"]

  temporal:
    image: temporalio/temporal:1.5.1
    restart: unless-stopped
    command: [server, start-dev, --ip=0.0.0.0, --namespace=varve, --db-filename=/home/temporal/temporal.db]
    ports: ["127.0.0.1:8233:8233"]
    volumes: ["temporal:/home/temporal"]

  store:
    image: versity/versitygw:v1.8.0
    restart: unless-stopped
    command: ["--port=:7070", --quiet, posix, /data]
    environment: {ROOT_ACCESS_KEY: varve, ROOT_SECRET_KEY: "${STORE_SECRET}"}
    volumes: ["store:/data/varve"] # Each folder is a bucket.

  controller:
    <<: *role
    build: {context: ../../.., dockerfile: ops/deploy/docker/Dockerfile}
    command: [serve, controller]
    environment: {<<: *control, VARVE_TEMPORAL_UI: "http://127.0.0.1:8233"}
    ports: ["127.0.0.1:7480:7480"]
    depends_on: [catalog, temporal, store]

  worker:
    <<: *role
    command: [serve, worker]
    environment: *control
    depends_on: [controller]

  safekeeper-1:
    <<: *role
    command: [serve, safekeeper, --id=1, --advertise=safekeeper-1]
    environment: {<<: [*node, *store]}
    volumes: ["safekeeper-1:/var/lib/varve"]
    depends_on: [controller]

  safekeeper-2:
    <<: *role
    command: [serve, safekeeper, --id=2, --advertise=safekeeper-2]
    environment: {<<: [*node, *store]}
    volumes: ["safekeeper-2:/var/lib/varve"]
    depends_on: [controller]

  safekeeper-3:
    <<: *role
    command: [serve, safekeeper, --id=3, --advertise=safekeeper-3]
    environment: {<<: [*node, *store]}
    volumes: ["safekeeper-3:/var/lib/varve"]
    depends_on: [controller]

  pageserver-1:
    <<: *role
    command: [serve, pageserver, --id=1, --advertise=pageserver-1]
    environment: {<<: [*node, *store]}
    volumes: ["pageserver-1:/var/lib/varve"]
    depends_on: [safekeeper-1, safekeeper-2, safekeeper-3]

  pageserver-2:
    <<: *role
    command: [serve, pageserver, --id=2, --advertise=pageserver-2]
    environment: {<<: [*node, *store]}
    volumes: ["pageserver-2:/var/lib/varve"]
    depends_on: [safekeeper-1, safekeeper-2, safekeeper-3]

  compute:
    <<: *role
    command: [serve, compute, --id=1, --advertise=compute, "--data-advertise=127.0.0.1:6432"]
    environment: *node
    user: root
    cap_add: [SYS_ADMIN, SYS_PTRACE, LEASE]
    devices: [/dev/fuse]
    security_opt: ["apparmor=unconfined"]
    shm_size: 1gb
    ports: ["127.0.0.1:6432:7481"]
    volumes: ["compute:/var/lib/varve"]
    depends_on: [pageserver-1, pageserver-2]

volumes:
  catalog:
  temporal:
  store:
  safekeeper-1:
  safekeeper-2:
  safekeeper-3:
  pageserver-1:
  pageserver-2:
  compute:
