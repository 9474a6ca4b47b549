-- +goose Up

-- A source waits here from the request until its workflow has claimed a tenant, so that
-- its password passes through no history.
CREATE TABLE offered_sources (
    id         text        PRIMARY KEY,
    source     jsonb       NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now()
);

-- The state only moves rightwards: importing -> following -> dropping -> ended. A row
-- outlives its tenant, for the slot must still be dropped.
CREATE TABLE imports (
    tenant_id      uuid        PRIMARY KEY,
    tenant_name    text        NOT NULL,
    state          text        NOT NULL DEFAULT 'importing' CHECK (state IN ('importing', 'following', 'dropping', 'ended')),
    source         jsonb,      -- Null for an upload, and once it has ended.
    described      text        NOT NULL, -- The source, less its secrets.
    follow         boolean     NOT NULL,
    compute_node   integer     NOT NULL,
    copies         integer     NOT NULL DEFAULT 1, -- How often the copy of the files has begun.
    consistent_lsn bigint      NOT NULL DEFAULT 0,
    lineage        jsonb,      -- Stored before any WAL of a new timeline of the source's is taken.
    warnings       text[]      NOT NULL DEFAULT '{}',
    drop_error     text        NOT NULL DEFAULT '',
    drop_tried_at  timestamptz
);
CREATE INDEX imports_open ON imports (compute_node) WHERE state <> 'ended';
