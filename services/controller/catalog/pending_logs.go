package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// SafekeeperOp is a creation or a deletion that one safekeeper has yet to confirm.
type SafekeeperOp struct {
	Node       schemas.NodeID
	Timeline   schemas.TimelineRef
	Delete     bool // Otherwise, create it as Catalog.Timeline describes it.
	Generation schemas.Generation
}

// PendingSafekeeperOps returns some of what a safekeeper has missed.
func (c *Catalog) PendingSafekeeperOps(ctx context.Context, node schemas.NodeID) ([]SafekeeperOp, error) {
	scan := func(row pgx.CollectableRow) (op SafekeeperOp, err error) {
		err = row.Scan(&op.Node, &op.Timeline.Tenant, &op.Timeline.Timeline, &op.Delete, &op.Generation)
		return op, err
	}
	return collect(ctx, c.pool, scan, `
		SELECT node, tenant_id, timeline_id, op = 'delete', generation FROM pending_safekeeper_ops
		WHERE node = $1 ORDER BY random() LIMIT $2`, node, maxPending)
}

// ConfirmSafekeeperOp records that op is done. A deletion that has replaced it stays.
func (c *Catalog) ConfirmSafekeeperOp(ctx context.Context, op SafekeeperOp) error {
	_, err := c.pool.Exec(ctx, `
		DELETE FROM pending_safekeeper_ops
		WHERE node = $1 AND tenant_id = $2 AND timeline_id = $3 AND (op = 'delete') = $4 AND generation = $5`,
		op.Node, op.Timeline.Tenant, op.Timeline.Timeline, op.Delete, op.Generation)
	return explain(err)
}
