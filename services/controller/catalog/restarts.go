package catalog

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// LatestStart returns a node as it last registered.
func (c *Catalog) LatestStart(ctx context.Context, role schemas.Role, id schemas.NodeID) (r Registration, err error) {
	var at time.Time
	if err := c.pool.QueryRow(ctx, `SELECT coalesce(max(registered_at), now()) FROM nodes WHERE role = $1 AND id = $2::bigint`, role, id).Scan(&at); err != nil {
		return r, explain(err)
	}
	// Read second, so that the address is not that of an earlier start.
	node, err := c.FindNode(ctx, role, id)
	return Registration{Role: role, Node: node, At: at}, err
}

// Quorum is the safekeepers of one timeline.
type Quorum struct {
	Timeline      schemas.TimelineRef
	Configuration schemas.Configuration
}

// QuorumsOf returns those of which a safekeeper is a member, old or new.
func (c *Catalog) QuorumsOf(ctx context.Context, node schemas.NodeID) ([]Quorum, error) {
	scan := func(row pgx.CollectableRow) (q Quorum, err error) {
		err = row.Scan(&q.Timeline.Tenant, &q.Timeline.Timeline, &q.Configuration.Generation, &q.Configuration.Members, &q.Configuration.NewMembers)
		return q, err
	}
	return collect(ctx, c.pool, scan, `
		SELECT l.tenant_id, l.id, l.generation, l.sk_set, l.new_sk_set FROM timelines l JOIN tenants t ON t.id = l.tenant_id
		WHERE $1 = ANY(l.sk_set || l.new_sk_set) AND l.state = 'ready' AND t.state = 'ready'`, node)
}
