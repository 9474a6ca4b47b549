package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// maxPending bounds one listing of pending work. The order is random, so that work
// which keeps failing does not starve the rest.
const maxPending = 256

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

// DeferLocation leaves it to the controller to tell node its part in the claim's partition.
func (c *Catalog) DeferLocation(ctx context.Context, id ClaimID, node schemas.NodeID) error {
	return c.fenced(ctx, id, []Phase{Working, Decided, Undoing}, func(tx pgx.Tx, claim Claim) error {
		_, err := tx.Exec(ctx, `
			INSERT INTO pending_locations (node, tenant_id, partition, revision)
			SELECT $3, tenant_id, index, revision FROM partitions WHERE tenant_id = $1 AND index = $2
			ON CONFLICT (tenant_id, partition, node) DO UPDATE SET revision = excluded.revision`,
			claim.Tenant, claim.Move.Index, node)
		return err
	})
}

// PendingLocations returns a pageserver's present part in some of the partitions of
// which it has missed news. Unlike Locations, these may be Detached.
func (c *Catalog) PendingLocations(ctx context.Context, node schemas.NodeID) ([]schemas.Location, error) {
	scan := func(row pgx.CollectableRow) (schemas.Location, error) {
		p, err := scanPartition(row)
		return p.Location(node), err
	}
	return collect(ctx, c.pool, scan, selectPartitions+`
		WHERE (p.tenant_id, p.index) IN (SELECT tenant_id, partition FROM pending_locations WHERE node = $1)
		ORDER BY random() LIMIT $2`, node, maxPending)
}

// ConfirmLocation records that node has taken location. Later news stays pending.
func (c *Catalog) ConfirmLocation(ctx context.Context, node schemas.NodeID, location schemas.Location) error {
	_, err := c.pool.Exec(ctx, `DELETE FROM pending_locations WHERE node = $1 AND tenant_id = $2 AND partition = $3 AND revision <= $4`,
		node, location.Partition.Tenant, location.Partition.Index, location.Revision)
	return explain(err)
}

// PendingPageservers returns the pageservers that have missed news of a partition.
func (c *Catalog) PendingPageservers(ctx context.Context, ref schemas.PartitionRef) ([]schemas.NodeID, error) {
	return collect(ctx, c.pool, pgx.RowTo[schemas.NodeID],
		`SELECT node FROM pending_locations WHERE tenant_id = $1 AND partition = $2 ORDER BY node`, ref.Tenant, ref.Index)
}
