package catalog

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// Registration is one start of a node.
type Registration struct {
	Role schemas.Role
	Node
	At time.Time
}

// Register records a node's addresses, and makes it active. It refuses one that has been decommissioned.
func (c *Catalog) Register(ctx context.Context, role schemas.Role, node schemas.Node) error {
	recorded, err := c.pool.Exec(ctx, `
		INSERT INTO nodes (role, id, api, data, zone) VALUES ($1, $2, $3, $4, $5)
		ON CONFLICT (role, id) DO UPDATE SET api = $3, data = $4, zone = $5, availability = 'active', registered_at = now()
		WHERE nodes.policy <> 'Decommissioned'`,
		role, node.ID, node.API, node.Data, storable(node.Zone))
	if err == nil && recorded.RowsAffected() == 0 {
		return schemas.Errorf(schemas.CodeConflict, "%s %d has been decommissioned: start this node with a new id and an empty folder", role, node.ID)
	}
	return explain(err)
}

// Registrations returns the latest start of every node.
func (c *Catalog) Registrations(ctx context.Context) ([]Registration, error) {
	scan := func(row pgx.CollectableRow) (r Registration, err error) {
		err = row.Scan(&r.Role, &r.ID, &r.API, &r.Data, &r.Zone, &r.Availability, &r.Policy, &r.At)
		return r, err
	}
	return collect(ctx, c.pool, scan, `SELECT role, id, api, data, zone, availability, policy, registered_at FROM nodes ORDER BY role, id`)
}

// SetAvailability records what heartbeats have found, unless the node has started again since.
func (c *Catalog) SetAvailability(ctx context.Context, r Registration, availability schemas.Availability) error {
	_, err := c.pool.Exec(ctx, `UPDATE nodes SET availability = $4 WHERE role = $1 AND id = $2 AND registered_at = $3`, r.Role, r.ID, r.At, availability)
	return explain(err)
}
