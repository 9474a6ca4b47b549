-- +goose Up

-- Lock order: tenant, claim, partition, then the rest. LSNs are bigints.

CREATE TABLE nodes (
    role          text        NOT NULL CHECK (role IN ('pageserver', 'safekeeper', 'compute')),
    id            integer     NOT NULL CHECK (id > 0),
    api           text        NOT NULL,
    data          text        NOT NULL DEFAULT '',
    zone          text        NOT NULL DEFAULT '',
    availability  text        NOT NULL DEFAULT 'active' CHECK (availability IN ('active', 'offline')),
    policy        text        NOT NULL DEFAULT 'Active',
    registered_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (role, id)
);

-- A deleted tenant stays as a tombstone, with its partitions and txns, so that vacuum
-- can find its objects. Its name is free again.
CREATE TABLE tenants (
    id          uuid        PRIMARY KEY,
    name        text        NOT NULL,
    state       text        NOT NULL CHECK (state IN ('creating', 'ready', 'deleting', 'deleted')),
    pg_version  integer     NOT NULL,
    account     integer     NOT NULL GENERATED ALWAYS AS IDENTITY UNIQUE,
    superuser   text        NOT NULL,
    password    text        NOT NULL,
    partitions  integer     NOT NULL CHECK (partitions > 0),
    secondaries integer     NOT NULL CHECK (secondaries >= 0), -- Wanted, for each partition.
    settings    jsonb,      -- Null for the defaults.
    created_at  timestamptz NOT NULL DEFAULT now(),
    deleted_at  timestamptz,
    CHECK ((state = 'deleted') = (deleted_at IS NOT NULL))
);
CREATE UNIQUE INDEX tenants_name ON tenants (name) WHERE state <> 'deleted';

CREATE TABLE partitions (
    tenant_id       uuid    NOT NULL REFERENCES tenants,
    index           integer NOT NULL,
    node            integer,                    -- Holds the txn. Null once the tenant is being removed.
    ballot          bigint  NOT NULL,
    revision        bigint  NOT NULL,           -- Rises with every change of node, ballot or secondaries.
    route_node      integer NOT NULL,           -- Where endpoints read. It trails node during a move.
    route_ballot    bigint  NOT NULL,
    last_txn        bigint  NOT NULL DEFAULT 0, -- The latest to start, and the only one that may commit.
    committed_txn   bigint,                     -- The last commit, with its manifest.
    manifest_key    text,
    manifest_sha256 text,
    PRIMARY KEY (tenant_id, index),
    CHECK (num_nulls(committed_txn, manifest_key, manifest_sha256) IN (0, 3))
);
CREATE INDEX partitions_node ON partitions (node);

CREATE TABLE secondaries (
    tenant_id uuid    NOT NULL,
    partition integer NOT NULL,
    node      integer NOT NULL,
    PRIMARY KEY (tenant_id, partition, node),
    FOREIGN KEY (tenant_id, partition) REFERENCES partitions
);
CREATE INDEX secondaries_node ON secondaries (node);

CREATE TABLE txns (
    tenant_id       uuid        NOT NULL,
    partition       integer     NOT NULL,
    id              bigint      NOT NULL,
    node            integer     NOT NULL,
    ballot          bigint      NOT NULL,
    session         text,       -- Null if a placement change opened it, until its node asks for it.
    state           text        NOT NULL CHECK (state IN
                                ('open', 'committed', 'reject_pending', 'reject_acknowledged', 'garbage_collected')),
    base_txn        bigint,     -- The last commit when it started.
    manifest_key    text,
    manifest_sha256 text,
    deadlist        text,
    started_at      timestamptz NOT NULL DEFAULT now(),
    ended_at        timestamptz,
    PRIMARY KEY (tenant_id, partition, id),
    FOREIGN KEY (tenant_id, partition) REFERENCES partitions
);
CREATE UNIQUE INDEX txns_one_open ON txns (tenant_id, partition) WHERE state = 'open';

CREATE TABLE timelines (
    tenant_id    uuid        NOT NULL REFERENCES tenants,
    id           uuid        NOT NULL,
    name         text        NOT NULL,
    state        text        NOT NULL CHECK (state IN ('creating', 'ready', 'deleting')),
    parent_id    uuid,       -- Holds its history before start_lsn.
    source       text        NOT NULL DEFAULT '', -- The name of the branch that it was made from. A reset keeps it.
    replaces     uuid,       -- The timeline whose name it took in a reset. That may have been deleted since.
    branch_time  timestamptz, -- The time that branch_at stands for, if one was given.
    branch_at    bigint,     -- Fixed before a pageserver is asked, so that every retry asks the same.
    start_lsn    bigint      NOT NULL DEFAULT 0, -- The origin: zeros until a pageserver has committed it.
    system_id    bigint      NOT NULL DEFAULT 0, -- The bits of an unsigned number.
    segment_size integer     NOT NULL DEFAULT 0,
    generation   integer     NOT NULL DEFAULT 1,
    sk_set       integer[]   NOT NULL,
    new_sk_set   integer[],
    compute_node integer     NOT NULL,
    created_at   timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (tenant_id, id),
    UNIQUE (tenant_id, name),
    FOREIGN KEY (tenant_id, parent_id) REFERENCES timelines
);
CREATE INDEX timelines_parent ON timelines (tenant_id, parent_id);

-- How far each partition's committed txns hold each timeline. WAL is pruned by it.
CREATE TABLE remote_consistent_lsns (
    tenant_id   uuid    NOT NULL,
    timeline_id uuid    NOT NULL,
    partition   integer NOT NULL,
    lsn         bigint  NOT NULL,
    PRIMARY KEY (tenant_id, timeline_id, partition),
    FOREIGN KEY (tenant_id, timeline_id) REFERENCES timelines ON DELETE CASCADE
);

CREATE TABLE endpoints (
    tenant_id   uuid    NOT NULL,
    timeline_id uuid    NOT NULL,
    running     boolean NOT NULL DEFAULT true, -- Whether it should run. A stopped one keeps its port.
    port        integer NOT NULL DEFAULT 0,
    PRIMARY KEY (tenant_id, timeline_id),
    FOREIGN KEY (tenant_id, timeline_id) REFERENCES timelines ON DELETE CASCADE
);

-- A claim is one workflow run's hold on a resource. Its phase only moves rightwards:
--
--     working -> decided -> finished
--             -> undoing -> undone
--
-- If the run has ended and released_at is null, the controller starts the Settle
-- workflow, which finishes or undoes the work and releases the claim. A released claim
-- is kept for a while, to fence activities that land late.
CREATE TABLE claims (
    run_id               text        PRIMARY KEY,
    workflow_id          text        NOT NULL,
    workflow             text        NOT NULL,
    phase                text        NOT NULL DEFAULT 'working'
                                     CHECK (phase IN ('working', 'decided', 'finished', 'undoing', 'undone')),
    tenant_id            uuid        NOT NULL REFERENCES tenants,
    timeline_id          uuid,
    replaces             uuid,       -- For a reset: the timeline whose name timeline_id takes.
    partition            integer,    -- This and the next three are for a move.
    source               integer,
    target               integer,
    target_was_secondary boolean     NOT NULL DEFAULT false,
    created_at           timestamptz NOT NULL DEFAULT now(),
    released_at          timestamptz,
    CHECK ((phase IN ('finished', 'undone')) = (released_at IS NOT NULL))
);
CREATE INDEX claims_held ON claims (tenant_id) WHERE released_at IS NULL;
CREATE INDEX claims_released ON claims (released_at);
CREATE UNIQUE INDEX claims_partition ON claims (tenant_id, partition) WHERE released_at IS NULL;
CREATE UNIQUE INDEX claims_timeline ON claims (tenant_id, timeline_id) WHERE released_at IS NULL;

-- Creations and deletions that a safekeeper has missed. The controller retries them.
-- A deletion replaces a creation, and outlives its timeline's row.
CREATE TABLE pending_safekeeper_ops (
    node        integer NOT NULL,
    tenant_id   uuid    NOT NULL,
    timeline_id uuid    NOT NULL,
    op          text    NOT NULL CHECK (op IN ('create', 'delete')),
    generation  integer NOT NULL,
    PRIMARY KEY (tenant_id, timeline_id, node)
);

-- Pageservers that have missed a change of their part in a partition. The controller
-- sends them their present location.
CREATE TABLE pending_locations (
    node      integer NOT NULL,
    tenant_id uuid    NOT NULL,
    partition integer NOT NULL,
    revision  bigint  NOT NULL,
    PRIMARY KEY (tenant_id, partition, node),
    FOREIGN KEY (tenant_id, partition) REFERENCES partitions
);
