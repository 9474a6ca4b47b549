package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// maxUnnotified bounds the past routes of a partition that wait for the outside control plane.
const maxUnnotified = 64

// keepUnnotifiedRoute comes before a change of route, and keeps the old one for its notice.
func keepUnnotifiedRoute(ctx context.Context, tx pgx.Tx, ref schemas.PartitionRef) error {
	_, err := tx.Exec(ctx, `
		WITH p AS (SELECT * FROM partitions WHERE tenant_id = $1 AND index = $2 AND notified_ballot < route_ballot AND route_ballot < ballot),
		     oldest AS (DELETE FROM unnotified_routes WHERE tenant_id = $1 AND partition = $2 AND ballot <= (SELECT route_ballot - $3 FROM p))
		INSERT INTO unnotified_routes (tenant_id, partition, ballot, node) SELECT tenant_id, index, route_ballot, route_node FROM p`,
		ref.Tenant, ref.Index, maxUnnotified)
	return err
}

// AttachNotices returns the next notice for some of the tenants that are due one. It takes
// each partition one attachment further than the last notice that was confirmed.
func (c *Catalog) AttachNotices(ctx context.Context) ([]schemas.AttachNotice, error) {
	return collect(ctx, c.pool, pgx.RowToStructByPos[schemas.AttachNotice], `
		SELECT t.id, t.name, (
			SELECT json_agg(json_build_object('shard_number', slot, 'node_id', n.id, 'ballot', coalesce(past.ballot, p.route_ballot, -1),
			                                  'address', n.data, 'api', n.api) ORDER BY slot)
			FROM `+slots+` LEFT JOIN LATERAL (
				SELECT ballot, node FROM unnotified_routes u WHERE u.tenant_id = p.tenant_id AND u.partition = p.index ORDER BY ballot LIMIT 1) past ON true
			LEFT JOIN nodes n ON n.role = 'pageserver' AND n.id = coalesce(past.node, p.route_node))
		FROM tenants t
		WHERE t.state = 'ready' AND t.id IN (SELECT tenant_id FROM partitions WHERE notified_ballot < route_ballot AND node IS NOT NULL)
		ORDER BY random() LIMIT $1`, maxPending)
}

// ConfirmAttachNotice records that the outside control plane has taken a notice.
func (c *Catalog) ConfirmAttachNotice(ctx context.Context, notice schemas.AttachNotice) error {
	indexes, ballots := make([]int64, len(notice.Shards)), make([]int64, len(notice.Shards))
	for i, shard := range notice.Shards {
		indexes[i], ballots[i] = int64(shard.Index), int64(shard.Ballot)
	}
	return c.transact(ctx, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SELECT FROM tenants WHERE id = $1 FOR NO KEY UPDATE`, notice.Tenant); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, `
			WITH taken AS (SELECT * FROM unnest($2::bigint[], $3::bigint[]) t (index, ballot)),
			     past AS (DELETE FROM unnotified_routes u USING taken t WHERE u.tenant_id = $1 AND u.partition = t.index AND u.ballot <= t.ballot)
			UPDATE partitions p SET notified_ballot = t.ballot FROM taken t
			WHERE p.tenant_id = $1 AND p.index = t.index AND p.notified_ballot < t.ballot`, notice.Tenant, indexes, ballots)
		return err
	})
}

// ForgetUnnotifiedRoutes is for a cluster with no outside control plane. One that is added
// later is told only the present routes.
func (c *Catalog) ForgetUnnotifiedRoutes(ctx context.Context) error {
	_, err := c.pool.Exec(ctx, `DELETE FROM unnotified_routes`)
	return explain(err)
}
