-- +goose Up

-- When the controller gave up on an offline node. It means nothing for an active one.
ALTER TABLE nodes ADD lost_at timestamptz;

-- A failover has moved the claim's partition, so its undo must not move it back.
ALTER TABLE claims ADD overtaken boolean NOT NULL DEFAULT false;

-- The latest route_ballot that the outside control plane has taken.
ALTER TABLE partitions ADD notified_ballot bigint NOT NULL DEFAULT 0;
CREATE INDEX partitions_unnotified ON partitions (tenant_id) WHERE notified_ballot < route_ballot AND node IS NOT NULL;
CREATE INDEX partitions_route_node ON partitions (route_node);
CREATE INDEX pending_locations_node ON pending_locations (node);

-- Routes that were replaced before the outside control plane had taken them.
CREATE TABLE unnotified_routes (
    tenant_id uuid    NOT NULL,
    partition integer NOT NULL,
    ballot    bigint  NOT NULL,
    node      integer NOT NULL,
    PRIMARY KEY (tenant_id, partition, ballot),
    FOREIGN KEY (tenant_id, partition) REFERENCES partitions ON DELETE CASCADE
);
