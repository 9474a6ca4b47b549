package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// A failover needs no claim. One transaction moves a partition, and records all that
// the nodes must be told, so a run that dies leaves nothing to undo.

// dependsOn is the condition that a partition p has its txn or its readers on node.
func dependsOn(node string) string {
	return `(p.node = ` + node + ` OR p.route_node = ` + node + ` AND p.node IS NOT NULL)`
}

// Dependents returns up to limit of the partitions whose txn or readers are on node,
// those of running endpoints first.
func (c *Catalog) Dependents(ctx context.Context, node schemas.NodeID, limit int) ([]Partition, error) {
	return collect(ctx, c.pool, scanPartition, selectPartitions+`WHERE `+dependsOn("$1")+`
		ORDER BY p.tenant_id NOT IN (SELECT tenant_id FROM endpoints WHERE running), p.tenant_id, p.index LIMIT $2`, node, limit)
}

// FailoverDue reports whether a node is in the state that its failover asks for.
func (c *Catalog) FailoverDue(ctx context.Context, in schemas.FailoverInput) (bool, error) {
	return failoverDue(ctx, c.pool, in)
}

func failoverDue(ctx context.Context, q querier, in schemas.FailoverInput) (due bool, err error) {
	node, err := findNode(ctx, q, schemas.RolePageserver, in.Node)
	if err != nil || in.Force || !in.Automatic {
		return in.Force || node.Availability == schemas.Offline, err
	}
	err = q.QueryRow(ctx, `SELECT `+isLost+` FROM nodes WHERE role = 'pageserver' AND id = $1`, in.Node).Scan(&due)
	return due, explain(err)
}

// CheckFailover refuses a failover of a node that answers, unless it is forced.
func (c *Catalog) CheckFailover(ctx context.Context, in schemas.FailoverInput) error {
	due, err := c.FailoverDue(ctx, in)
	if err != nil || due || in.Automatic {
		return err
	}
	return schemas.Errorf(schemas.CodeConflict,
		"pageserver %d is not offline: move its partitions with `varve relocate`, which stalls no read, or force the failover", in.Node)
}

// FailOver gives a partition's txn and readers to the node to. It does nothing if the
// plan is out of date: the partition has left, the failed node is back, or to cannot take it.
func (c *Catalog) FailOver(ctx context.Context, in schemas.FailoverInput, ref schemas.PartitionRef, to schemas.NodeID) (moved bool, err error) {
	err = c.transact(ctx, func(tx pgx.Tx) error {
		p, err := lockPlacement(ctx, tx, ref)
		if err != nil {
			return err
		}
		if moved, err = mayFailOver(ctx, tx, in, p, to); err != nil || !moved {
			return err
		}
		if to != p.Node {
			if err := attach(ctx, tx, ref, to, p.Node); err != nil {
				return err
			}
		}
		if err := overtakeMove(ctx, tx, ref, to); err != nil {
			return err
		}
		if err := routeToHolder(ctx, tx, ref); err != nil {
			return err
		}
		return deferLocations(ctx, tx, ref, append(p.Secondaries, in.Node, p.Node, to))
	})
	return moved && err == nil, err
}

// lockPlacement returns a partition that no other hand can move or claim.
func lockPlacement(ctx context.Context, tx pgx.Tx, ref schemas.PartitionRef) (Partition, error) {
	if _, err := tx.Exec(ctx, `SELECT FROM tenants WHERE id = $1 FOR NO KEY UPDATE`, ref.Tenant); err != nil {
		return Partition{}, err
	}
	return findPartition(ctx, tx, ref)
}

func mayFailOver(ctx context.Context, tx pgx.Tx, in schemas.FailoverInput, p Partition, to schemas.NodeID) (bool, error) {
	if p.Node == 0 || p.Node != in.Node && p.RouteNode != in.Node || to == in.Node {
		return false, nil
	}
	if due, err := failoverDue(ctx, tx, in); err != nil || !due {
		return false, err
	}
	target, err := findNode(ctx, tx, schemas.RolePageserver, to)
	return target.takesWork() || to == p.Node && target.Availability == schemas.Active, err
}

// overtakeMove fences a move that is under way. If the partition has come to the move's
// target, the move has only to finish. Otherwise it is undone, but for the attachment.
func overtakeMove(ctx context.Context, tx pgx.Tx, ref schemas.PartitionRef, holder schemas.NodeID) error {
	_, err := tx.Exec(ctx, `
		UPDATE claims SET overtaken = true, phase = CASE WHEN phase <> 'working' THEN phase WHEN target = $3 THEN 'decided' ELSE 'undoing' END
		WHERE tenant_id = $1 AND partition = $2 AND released_at IS NULL`, ref.Tenant, ref.Index, holder)
	return err
}

// Unloaded returns up to limit of the partitions that have left node, and whose news has
// reached neither node nor their new holder. A holder that is offline has its own failover.
func (c *Catalog) Unloaded(ctx context.Context, node schemas.NodeID, limit int) ([]Partition, error) {
	return collect(ctx, c.pool, scanPartition, selectPartitions+`
		WHERE p.node <> $1 AND p.node IN (SELECT id FROM nodes WHERE role = 'pageserver' AND availability = 'active')
		AND (p.tenant_id, p.index) IN (SELECT tenant_id, partition FROM pending_locations WHERE node = $1)
		AND (p.tenant_id, p.index, p.node) IN (SELECT tenant_id, partition, node FROM pending_locations)
		ORDER BY random() LIMIT $2`, node, limit)
}

// Movable returns up to limit of node's partitions that a Relocate could claim now, and
// whether anything at all is attached to node, read from it or being moved to it.
func (c *Catalog) Movable(ctx context.Context, node schemas.NodeID, limit int) (movable []Partition, inUse bool, err error) {
	movable, err = collect(ctx, c.pool, scanPartition, selectPartitions+`
		WHERE p.node = $1 AND t.state = 'ready' AND NOT `+isClaimed+` ORDER BY random() LIMIT $2`, node, limit)
	if err != nil || len(movable) > 0 {
		return movable, true, err
	}
	err = c.pool.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM partitions p WHERE `+dependsOn("$1")+`)
		    OR EXISTS (SELECT FROM claims WHERE released_at IS NULL AND partition IS NOT NULL AND $1 IN (source, target))`, node).Scan(&inUse)
	return nil, inUse, explain(err)
}

// isClaimed is the condition that a move holds a partition p.
const isClaimed = `EXISTS (SELECT FROM claims c WHERE c.tenant_id = p.tenant_id AND c.partition = p.index AND c.released_at IS NULL)`
