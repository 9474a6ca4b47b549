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

// usable is a condition on a node: heartbeats decide its availability.
const usable = `(nodes.status <> 'offline' AND NOT nodes.lost AND (nodes.role <> 'safekeeper' OR nodes.policy <> 'Decommissioned'))`

// Register records a node's addresses, and makes it active, unless an operator has set it
// offline. It refuses one that has been decommissioned.
func (c *Catalog) Register(ctx context.Context, role schemas.Role, node schemas.Node) error {
	return explain(register(ctx, c.pool, role, node))
}

func register(ctx context.Context, q querier, role schemas.Role, node schemas.Node) error {
	recorded, err := q.Exec(ctx, `
		INSERT INTO nodes (role, id, api, data, zone) VALUES ($1, $2, $3, $4, $5)
		ON CONFLICT (role, id) DO UPDATE
		SET api = $3, data = $4, zone = $5, availability = CASE WHEN `+usable+` THEN 'active' ELSE 'offline' END, registered_at = now()
		WHERE nodes.policy <> 'Decommissioned'`,
		role, node.ID, node.API, node.Data, storable(node.Zone))
	if err == nil && recorded.RowsAffected() == 0 {
		return errDecommissioned(role, node.ID)
	}
	return err
}

func errDecommissioned(role schemas.Role, id schemas.NodeID) error {
	return schemas.Errorf(schemas.CodeConflict, "%s %d has been decommissioned: start this node with a new id and an empty folder", role, id)
}

// RegisterSafekeeper is Register, but refuses any folder except the one that the node first
// came with: another has forgotten its votes. Such a start shows that the disk is lost,
// unless the node is still active at another address.
func (c *Catalog) RegisterSafekeeper(ctx context.Context, r schemas.Registration) error {
	identity, foreign := storable(r.Identity), false
	err := c.transact(ctx, func(tx pgx.Tx) error {
		known, err := collect(ctx, tx, pgx.RowTo[string], `SELECT identity FROM nodes`+ofSafekeeper+` AND policy <> 'Decommissioned' FOR NO KEY UPDATE`, r.ID)
		if err != nil {
			return err
		}
		if foreign = len(known) > 0 && known[0] != "" && known[0] != identity; foreign {
			_, err := tx.Exec(ctx, `UPDATE nodes SET lost = true, availability = 'offline'`+ofSafekeeper+` AND (api = $2 OR availability = 'offline')`, r.ID, r.API)
			return err
		}
		if _, err := tx.Exec(ctx, `UPDATE nodes SET lost = false`+ofSafekeeper, r.ID); err != nil {
			return err
		}
		if err := register(ctx, tx, schemas.RoleSafekeeper, r.Node); err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, `UPDATE nodes SET identity = $2`+ofSafekeeper, r.ID, identity); err != nil {
			return err
		}
		return remindOfHorizons(ctx, tx, r.ID)
	})
	if err == nil && foreign {
		return schemas.Errorf(schemas.CodeConflict, "safekeeper %d was registered with another folder, so this one has forgotten its votes and cannot take its place: "+
			"start it with its own folder or, if that is lost, replace it with `varve safekeeper decommission %[1]d`", r.ID)
	}
	return err
}

// UpsertSafekeeper records a safekeeper's addresses. Unlike a registration, it does not
// show that the node runs, so a new one is offline until it answers a heartbeat.
func (c *Catalog) UpsertSafekeeper(ctx context.Context, node schemas.Node) error {
	recorded, err := c.pool.Exec(ctx, `
		INSERT INTO nodes (role, id, api, data, zone, availability) VALUES ('safekeeper', $1, $2, $3, $4, 'offline')
		ON CONFLICT (role, id) DO UPDATE SET api = $2, data = $3, zone = $4 WHERE nodes.policy <> 'Decommissioned'`,
		node.ID, node.API, storable(node.Data), storable(node.Zone))
	if err == nil && recorded.RowsAffected() == 0 {
		return errDecommissioned(schemas.RoleSafekeeper, node.ID)
	}
	return explain(err)
}

// Registrations returns the latest start of every node whose availability heartbeats decide.
func (c *Catalog) Registrations(ctx context.Context) ([]Registration, error) {
	scan := func(row pgx.CollectableRow) (r Registration, err error) {
		err = row.Scan(&r.Role, &r.ID, &r.API, &r.Data, &r.Zone, &r.Availability, &r.Policy, &r.At)
		return r, err
	}
	return collect(ctx, c.pool, scan, `SELECT role, id, api, data, zone, availability, policy, registered_at FROM nodes WHERE `+usable+` ORDER BY role, id`)
}

// SetAvailability records what heartbeats have found, unless the node has started again since.
func (c *Catalog) SetAvailability(ctx context.Context, r Registration, availability schemas.Availability) error {
	_, err := c.pool.Exec(ctx, `UPDATE nodes SET availability = $4 WHERE role = $1 AND id = $2 AND registered_at = $3 AND `+usable, r.Role, r.ID, r.At, availability)
	return explain(err)
}
