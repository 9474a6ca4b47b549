package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// maxPending bounds one listing of pending work. The order is random, so that work
// which keeps failing does not starve the rest.
const maxPending = 256

// DeferLocation leaves it to the controller to tell node its part in the claim's partition.
func (c *Catalog) DeferLocation(ctx context.Context, id ClaimID, node schemas.NodeID) error {
	return c.fenced(ctx, id, []Phase{Working, Decided, Undoing}, func(tx pgx.Tx, claim Claim) error {
		return deferLocations(ctx, tx, claim.PartitionRef(), []schemas.NodeID{node})
	})
}

// DeferLocationIn is DeferLocation for any partition of the claim's tenant.
func (c *Catalog) DeferLocationIn(ctx context.Context, id ClaimID, index schemas.PartitionIndex, node schemas.NodeID) error {
	return c.fenced(ctx, id, []Phase{Working, Decided, Undoing}, func(tx pgx.Tx, claim Claim) error {
		return deferLocations(ctx, tx, schemas.PartitionRef{Tenant: claim.Tenant, Index: index}, []schemas.NodeID{node})
	})
}

func deferLocations(ctx context.Context, tx pgx.Tx, ref schemas.PartitionRef, nodes []schemas.NodeID) error {
	_, err := tx.Exec(ctx, `
		INSERT INTO pending_locations (node, tenant_id, partition, revision)
		SELECT DISTINCT unnest($3::integer[]), tenant_id, index, revision FROM partitions WHERE tenant_id = $1 AND index = $2
		ON CONFLICT (tenant_id, partition, node) DO UPDATE SET revision = excluded.revision`, ref.Tenant, ref.Index, nodes)
	return err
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
