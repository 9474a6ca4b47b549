package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// OpKind is what a safekeeper has yet to do with a timeline.
type OpKind string

// The kinds.
const (
	OpCreate  OpKind = "create"  // Hold it, in its present configuration, as its peers do.
	OpExclude OpKind = "exclude" // Drop its copy, for it is no member.
	OpDelete  OpKind = "delete"
)

// SafekeeperOp is something that one safekeeper has yet to confirm. A later one for the
// same timeline replaces it.
type SafekeeperOp struct {
	Node       schemas.NodeID
	Timeline   schemas.TimelineRef
	Kind       OpKind
	Generation schemas.Generation
}

// selectOps leaves out safekeepers whose disks are lost.
const selectOps = `
	SELECT o.node, o.tenant_id, o.timeline_id, o.op, o.generation FROM pending_safekeeper_ops o
	JOIN nodes n ON n.role = 'safekeeper' AND n.id = o.node AND NOT n.lost `

func scanOp(row pgx.CollectableRow) (op SafekeeperOp, err error) {
	err = row.Scan(&op.Node, &op.Timeline.Tenant, &op.Timeline.Timeline, &op.Kind, &op.Generation)
	return op, err
}

// PendingSafekeeperOps returns some of what a safekeeper has missed. The members hear of
// a change's end at once, since routes name only them from then on, and its worker may be down.
// Exclusions wait for the change: until the members have heard, commits need the others too.
func (c *Catalog) PendingSafekeeperOps(ctx context.Context, node schemas.NodeID) ([]SafekeeperOp, error) {
	return collect(ctx, c.pool, scanOp, selectOps+`
		LEFT JOIN timelines l ON (l.tenant_id, l.id) = (o.tenant_id, o.timeline_id)
		WHERE o.node = $1 AND (o.op = 'delete' OR l.new_sk_set IS NULL AND NOT EXISTS (
			SELECT FROM membership_changes c WHERE (c.tenant_id, c.timeline_id) = (l.tenant_id, l.id) AND c.released_at IS NULL
			AND o.op = 'exclude'))
		ORDER BY random() LIMIT $2`, node, maxPending)
}

// SafekeeperOpsOf returns what is pending for one timeline.
func (c *Catalog) SafekeeperOpsOf(ctx context.Context, ref schemas.TimelineRef) ([]SafekeeperOp, error) {
	return collect(ctx, c.pool, scanOp, selectOps+`WHERE o.tenant_id = $1 AND o.timeline_id = $2 ORDER BY o.op, o.node`, ref.Tenant, ref.Timeline)
}

// ConfirmSafekeeperOp records that op is done. One that has replaced it stays. A member that
// has just been given a timeline has yet to hear its horizon.
func (c *Catalog) ConfirmSafekeeperOp(ctx context.Context, op SafekeeperOp) error {
	_, err := c.pool.Exec(ctx, `
		WITH done AS (
			DELETE FROM pending_safekeeper_ops WHERE (node, tenant_id, timeline_id, op, generation) = ($1, $2, $3, $4, $5) RETURNING *)
		INSERT INTO pending_horizons (node, tenant_id, timeline_id) SELECT node, tenant_id, timeline_id FROM done WHERE op = 'create'`+renewHorizon,
		op.Node, op.Timeline.Tenant, op.Timeline.Timeline, op.Kind, op.Generation)
	return explain(err)
}

// DeferPull makes a pull pending for a member that has fallen behind. The lock keeps it
// from landing after the timeline's deletion, or the member's exclusion.
func (c *Catalog) DeferPull(ctx context.Context, ref schemas.TimelineRef, node schemas.NodeID) error {
	_, err := c.pool.Exec(ctx, `
		INSERT INTO pending_safekeeper_ops (node, tenant_id, timeline_id, op, generation)
		SELECT $3, tenant_id, id, 'create', generation FROM timelines
		WHERE tenant_id = $1 AND id = $2 AND state = 'ready' AND $3 = ANY(sk_set) FOR SHARE
		ON CONFLICT DO NOTHING`, ref.Tenant, ref.Timeline, node)
	return explain(err)
}

// UnnotifiedTimelines returns some of those whose configuration the outside control plane
// has yet to take.
func (c *Catalog) UnnotifiedTimelines(ctx context.Context) ([]Timeline, error) {
	return collect(ctx, c.pool, scanTimeline,
		selectTimelines+`WHERE l.cplane_notified_generation < l.generation AND l.state = 'ready' ORDER BY random() LIMIT $1`, maxPending)
}

// ConfirmNotified records that the outside control plane has taken a generation.
func (c *Catalog) ConfirmNotified(ctx context.Context, ref schemas.TimelineRef, generation schemas.Generation) error {
	_, err := c.pool.Exec(ctx, `UPDATE timelines SET cplane_notified_generation = $3 WHERE tenant_id = $1 AND id = $2 AND cplane_notified_generation < $3`,
		ref.Tenant, ref.Timeline, generation)
	return explain(err)
}
