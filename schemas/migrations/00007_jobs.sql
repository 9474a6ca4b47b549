-- +goose Up

ALTER TABLE nodes ADD policy_since timestamptz NOT NULL DEFAULT now();

-- A job is one workflow's right to drain or fill a pageserver, to rebalance the cluster, or
-- to restart it. One that has ended is kept for a while, to fence activities that land late.
CREATE TABLE jobs (
    id          bigint      PRIMARY KEY GENERATED ALWAYS AS IDENTITY,
    workflow    text        NOT NULL,
    workflow_id text        NOT NULL,
    run_id      text        UNIQUE,   -- The first run. Null until it takes up a job that a REST call began.
    node        integer     NOT NULL, -- Zero for the whole cluster.
    state       text        NOT NULL DEFAULT 'running' CHECK (state IN ('running', 'done', 'stopped')),
    reason      text        NOT NULL DEFAULT '', -- Why it was stopped.
    total       integer     NOT NULL DEFAULT 0,  -- The moves made and planned, as of the last plan.
    skipped     integer     NOT NULL DEFAULT 0,  -- The partitions that this plan had to leave.
    created_at  timestamptz NOT NULL DEFAULT now()
);
CREATE UNIQUE INDEX jobs_of_node ON jobs (node) WHERE state = 'running' AND node <> 0;
CREATE UNIQUE INDEX jobs_of_cluster ON jobs (workflow) WHERE state = 'running' AND node = 0;
CREATE INDEX jobs_workflow_id ON jobs (workflow_id);

-- The claims on partitions that were made for a job, and not by an operator.
CREATE TABLE job_moves (
    run_id text   PRIMARY KEY,
    job    bigint NOT NULL REFERENCES jobs ON DELETE CASCADE
);
CREATE INDEX job_moves_job ON job_moves (job);

-- A partition that is failing over, or waits to. With the claims on partitions, these are
-- the reconciles in flight. That of a dead worker expires.
CREATE TABLE failover_tickets (
    id         bigint      PRIMARY KEY GENERATED ALWAYS AS IDENTITY,
    expires_at timestamptz NOT NULL
);

-- The edges of the policies' state machine that follow from what happens to a pageserver.
-- They are here so that no writer of its row can miss them.
-- +goose StatementBegin
CREATE FUNCTION follow_pageserver() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    restarted boolean := NEW.registered_at <> OLD.registered_at;
    returned  boolean := OLD.availability = 'offline' AND NEW.availability = 'active';
BEGIN
    IF NEW.policy = OLD.policy AND (OLD.policy IN ('Draining', 'Filling') AND (restarted OR returned)
                                    OR OLD.policy = 'PauseForRestart' AND restarted) THEN
        NEW.policy := 'Active';
    END IF;
    IF NEW.policy <> OLD.policy THEN
        NEW.policy_since := now();
    END IF;
    IF NEW.policy <> OLD.policy OR NEW.availability = 'offline' THEN
        UPDATE jobs SET state = 'stopped', reason = CASE
            WHEN restarted THEN 'the pageserver has restarted'
            WHEN NEW.availability = 'offline' THEN 'the pageserver has gone offline'
            ELSE 'its policy has been set to ' || NEW.policy END
        WHERE node = NEW.id AND state = 'running';
    END IF;
    RETURN NEW;
END $$;
-- +goose StatementEnd
CREATE TRIGGER pageserver_changed BEFORE UPDATE OF policy, availability, registered_at ON nodes FOR EACH ROW
    WHEN (OLD.role = 'pageserver') EXECUTE FUNCTION follow_pageserver();
