package catalog

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// MendSecondaries replaces secondaries on lost and departing nodes, adds missing ones and
// drops extra ones, in a bounded number of partitions: those with a secondary on node or,
// for zero, any. It returns how many it found in need, and leaves the news pending.
func (c *Catalog) MendSecondaries(ctx context.Context, node schemas.NodeID) (int, error) {
	scan := func(row pgx.CollectableRow) (ref schemas.PartitionRef, err error) {
		err = row.Scan(&ref.Tenant, &ref.Index)
		return ref, err
	}
	refs, err := collect(ctx, c.pool, scan, `
		WITH n AS (
			SELECT id, policy IN ('Decommissioning', 'Decommissioned') AS leaving, `+isGivenUp+` AS lost,
			       `+ableToWork+` AS able
			FROM nodes WHERE role = 'pageserver')
		SELECT p.tenant_id, p.index
		FROM partitions p JOIN tenants t ON t.id = p.tenant_id JOIN n holder ON holder.id = p.node
		LEFT JOIN (secondaries s JOIN n ON n.id = s.node) ON s.tenant_id = p.tenant_id AND s.partition = p.index
		WHERE NOT `+isClaimed+`
		GROUP BY p.tenant_id, p.index, t.secondaries, holder.able
		HAVING ($1 = 0 OR bool_or(n.id = $1)) AND (bool_or(n.leaving) OR count(n.id) > t.secondaries
			OR count(*) FILTER (WHERE NOT n.lost) < t.secondaries
			AND count(*) FILTER (WHERE n.able) + holder.able::integer < (SELECT count(*) FROM n WHERE able))
		LIMIT $2`, node, maxPending)
	if err != nil || len(refs) == 0 {
		return 0, err
	}
	scheduler, err := c.Scheduler(ctx, nil)
	if err != nil {
		return 0, err
	}
	for _, ref := range refs {
		if err := c.transact(ctx, func(tx pgx.Tx) error { return mendSecondaries(ctx, tx, scheduler, ref) }); err != nil {
			return 0, err
		}
	}
	return len(refs), nil
}

// mendSecondaries leaves a claimed partition alone: its move's target is an extra secondary.
func mendSecondaries(ctx context.Context, tx pgx.Tx, scheduler *Scheduler, ref schemas.PartitionRef) error {
	p, err := lockPlacement(ctx, tx, ref)
	if err != nil || p.Node == 0 {
		return err
	}
	var (
		wanted  int
		claimed bool
	)
	err = tx.QueryRow(ctx, `SELECT t.secondaries, `+isClaimed+` FROM partitions p JOIN tenants t ON t.id = p.tenant_id
		WHERE p.tenant_id = $1 AND p.index = $2`, ref.Tenant, ref.Index).Scan(&wanted, &claimed)
	if err != nil || claimed {
		return err
	}
	next := scheduler.secondaries(p, wanted)
	changed := slices.DeleteFunc(slices.Concat(p.Secondaries, next), func(node schemas.NodeID) bool {
		return slices.Contains(p.Secondaries, node) && slices.Contains(next, node)
	})
	for _, node := range changed {
		if err := setSecondary(ctx, tx, ref, node, slices.Contains(next, node)); err != nil {
			return err
		}
	}
	return deferLocations(ctx, tx, ref, changed)
}
