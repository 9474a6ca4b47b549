-- +goose Up

-- A holder is a partition that has inherited objects in the folder of another, their owner.
-- It holds each for as long as its newest commit names it.
CREATE TABLE holds (
    tenant_id   uuid    NOT NULL,
    owner       integer NOT NULL,
    holder      integer NOT NULL, -- It has no row in partitions while it learns.
    -- The parent of a holder that is not registered yet. That has no commit, and holds everything.
    learns_from integer,
    PRIMARY KEY (tenant_id, owner, holder),
    FOREIGN KEY (tenant_id, owner) REFERENCES partitions ON DELETE CASCADE,
    CHECK (owner < holder)
);
CREATE INDEX holds_holder ON holds (tenant_id, holder);
