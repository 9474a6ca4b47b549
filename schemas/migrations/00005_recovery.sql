-- +goose Up

-- How the catalog stands to the object store. A finding holds for one incarnation: a
-- restore from a backup starts another, and the store is then compared again.
CREATE TABLE recovery (
    one         boolean PRIMARY KEY DEFAULT true CHECK (one),
    incarnation text    NOT NULL DEFAULT '',
    finding     text    NOT NULL DEFAULT 'sound' CHECK (finding IN ('sound', 'lost', 'behind')),
    evidence    text    NOT NULL DEFAULT '',
    rebuilding  boolean NOT NULL DEFAULT false,
    epoch       integer NOT NULL DEFAULT 0,
    run_id      text    NOT NULL DEFAULT '', -- The latest Recover, and the only one that may work.
    workflow_id text    NOT NULL DEFAULT ''
);
INSERT INTO recovery DEFAULT VALUES;

-- The tenants that a recovery found in the store. One that is not done may have no other row.
CREATE TABLE recovery_tenants (
    id          uuid    PRIMARY KEY,
    outcome     text    NOT NULL DEFAULT 'pending'
                        CHECK (outcome IN ('pending', 'waiting', 'damaged', 'recovered', 'deleted')),
    problem     text    NOT NULL DEFAULT '',
    attempts    integer NOT NULL DEFAULT 0, -- Numbers the txn that each attempt writes under.
    plan        jsonb,                      -- Set together with the tenant's other rows.
    report      jsonb   NOT NULL DEFAULT '{}',
    workflow_id text    NOT NULL DEFAULT '' -- The last to take it up.
);

-- A retired timeline lost its log, and only holds history. It goes when its heir does.
ALTER TABLE timelines
    ADD COLUMN heir uuid,
    ADD FOREIGN KEY (tenant_id, heir) REFERENCES timelines ON DELETE CASCADE,
    DROP CONSTRAINT timelines_state_check,
    ADD CHECK (state IN ('creating', 'ready', 'deleting', 'retired')),
    ADD CHECK ((state = 'retired') = (heir IS NOT NULL));
CREATE INDEX timelines_heir ON timelines (tenant_id, heir) WHERE heir IS NOT NULL;
