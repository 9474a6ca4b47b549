# From the root of the checkout: docker build -f ops/deploy/docker/Dockerfile -t varve .
FROM golang:1.26.8-bookworm AS build
WORKDIR /src
COPY go.mod go.sum ./
COPY schemas schemas
COPY services services
COPY activities activities
COPY workflows workflows
COPY worker worker
COPY ops ops
RUN --mount=type=cache,target=/go/pkg/mod --mount=type=cache,target=/root/.cache/go-build \
    go build -trimpath -buildvcs=false -ldflags=-w -o /varve ./ops/cmd/varve

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends postgresql-common \
    && echo 'create_main_cluster = false' >>/etc/postgresql-common/createcluster.conf \
    && apt-get install -y --no-install-recommends postgresql-15 fuse3 ca-certificates tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 7480 --user-group --home-dir /var/lib/varve --shell /usr/sbin/nologin varve \
    && install -d -o varve -g varve -m 700 /var/lib/varve
COPY --from=build /varve /usr/bin/varve
# A compute agent needs root instead, and /dev/fuse.
USER 7480:7480
ENV VARVE_DIR=/var/lib/varve/node
# tini reaps what a killed PostgreSQL leaves.
ENTRYPOINT ["tini", "--", "varve"]
CMD ["--help"]
