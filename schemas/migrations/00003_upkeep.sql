-- +goose Up

CREATE INDEX txns_unacknowledged ON txns (node) WHERE state = 'reject_pending';

-- What vacuum knows of a partition beside its txns.
CREATE TABLE vacuum_marks (
    tenant_id         uuid    NOT NULL,
    partition         integer NOT NULL,
    -- A txn in this range that has no row was collected, and its row removed.
    forgotten_from    bigint,
    forgotten_through bigint,
    -- The txns of earlier epochs, up to this one, count as collected too. A recovery sets it.
    inherited_through bigint,
    -- The deleted tenant's objects were seen. So an empty folder no longer hints at a wrong store.
    found             boolean NOT NULL DEFAULT false,
    PRIMARY KEY (tenant_id, partition),
    FOREIGN KEY (tenant_id, partition) REFERENCES partitions ON DELETE CASCADE
);

-- The timelines whose WAL vacuum removes from the store.
CREATE TABLE deleted_timelines (
    tenant_id   uuid        NOT NULL REFERENCES tenants ON DELETE CASCADE,
    timeline_id uuid        NOT NULL,
    deleted_at  timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (tenant_id, timeline_id)
);

-- +goose StatementBegin
CREATE FUNCTION record_deleted_timeline() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO deleted_timelines (tenant_id, timeline_id) VALUES (OLD.tenant_id, OLD.id)
    ON CONFLICT (tenant_id, timeline_id) DO UPDATE SET deleted_at = now();
    RETURN NULL;
END $$;
-- +goose StatementEnd
CREATE TRIGGER timelines_deleted AFTER DELETE ON timelines FOR EACH ROW EXECUTE FUNCTION record_deleted_timeline();

-- One workflow's hold on a pageserver, under the id of its first run. The phase moves rightwards:
--
--     emptying -> revoking -> revoked -> finished
--     emptying or revoking -> undone
--
-- A hold that is abandoned passes to the next run that asks for the node, and is then superseded.
CREATE TABLE decommissions (
    run_id        text        PRIMARY KEY,
    workflow_id   text        NOT NULL,
    node          integer     NOT NULL,
    phase         text        NOT NULL CHECK (phase IN ('emptying', 'revoking', 'revoked', 'finished', 'undone', 'superseded')),
    former_policy text        NOT NULL,
    abandoned     boolean     NOT NULL DEFAULT false,
    held          boolean     NOT NULL GENERATED ALWAYS AS (phase IN ('emptying', 'revoking', 'revoked')) STORED,
    created_at    timestamptz NOT NULL DEFAULT now()
);
CREATE UNIQUE INDEX decommissions_node ON decommissions (node) WHERE held;

-- No partition, and so no txn, goes to a pageserver whose credentials may be gone. The
-- scheduler avoids it by its policy, but may have read that before it changed. The lock
-- orders this check with the one that finds the node empty.
-- +goose StatementBegin
CREATE FUNCTION refuse_revoked_pageserver() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM nodes WHERE role = 'pageserver' AND id = NEW.node FOR KEY SHARE;
    IF EXISTS (SELECT FROM decommissions WHERE node = NEW.node AND phase IN ('revoking', 'revoked', 'finished')) THEN
        RAISE EXCEPTION 'pageserver % is decommissioned, and takes no partition', NEW.node;
    END IF;
    RETURN NEW;
END $$;
-- +goose StatementEnd
CREATE TRIGGER partitions_placed BEFORE INSERT ON partitions FOR EACH ROW EXECUTE FUNCTION refuse_revoked_pageserver();
CREATE TRIGGER partitions_moved BEFORE UPDATE OF node ON partitions FOR EACH ROW
    WHEN (NEW.node IS DISTINCT FROM OLD.node) EXECUTE FUNCTION refuse_revoked_pageserver();
CREATE TRIGGER secondaries_placed BEFORE INSERT ON secondaries FOR EACH ROW EXECUTE FUNCTION refuse_revoked_pageserver();
