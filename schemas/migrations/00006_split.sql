-- +goose Up

-- A split doubles tenants.partitions at once, but a child gets its row in partitions only when
-- it is registered. Until then it has the ballot -1, and its parent has half the tenant's count.
--
-- These rows say how far each child has come. They go with their claim.
CREATE TABLE split_children (
    run_id        text    NOT NULL REFERENCES claims ON UPDATE CASCADE ON DELETE CASCADE,
    parent        integer NOT NULL,
    child         integer NOT NULL,
    phase         text    NOT NULL DEFAULT 'waiting'
                          CHECK (phase IN ('waiting', 'learning', 'caught_up', 'registered', 'active', 'cancelled')),
    attempt       integer NOT NULL DEFAULT 0, -- Rises whenever the child is created.
    parent_ballot bigint  NOT NULL DEFAULT 0, -- The one at which this attempt began.
    note          text    NOT NULL DEFAULT '', -- What it waits for.
    PRIMARY KEY (run_id, parent)
);
CREATE INDEX claims_splits ON claims (workflow_id) WHERE workflow = 'Split';
