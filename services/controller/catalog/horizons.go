package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// maxHorizons bounds the timelines of one round of pruning.
const maxHorizons = 2000

// renewHorizon ends an insertion into pending_horizons. The new revision outlives the
// confirmation of a horizon that was read before.
const renewHorizon = ` ON CONFLICT (node, tenant_id, timeline_id) DO UPDATE SET revision = excluded.revision`

// remindOfHorizons makes all of a safekeeper's horizons pending. Its answers show where
// it has fallen behind while it was away.
func remindOfHorizons(ctx context.Context, tx pgx.Tx, node schemas.NodeID) error {
	_, err := tx.Exec(ctx, `
		INSERT INTO pending_horizons (node, tenant_id, timeline_id)
		SELECT $1, tenant_id, id FROM timelines WHERE $1 = ANY(sk_set) ORDER BY tenant_id, id`+renewHorizon, node)
	return err
}

// Horizon is the LSN below which no pageserver will ask for a timeline's WAL again.
type Horizon struct {
	Ref           schemas.TimelineRef
	LSN           schemas.LSN           // Zero until every partition has committed the timeline.
	Configuration schemas.Configuration // Empty if the timeline is gone.

	revisions []int64 // Of the rows that make it pending.
}

// PendingHorizons returns some of the horizons that an active safekeeper has yet to hear.
// Each is the lowest LSN among the committed txns of all the tenant's partitions. A child that
// is not registered does not count: it will start from its parent's last commit.
func (c *Catalog) PendingHorizons(ctx context.Context) ([]Horizon, error) {
	_, err := c.pool.Exec(ctx, `
		WITH news AS (
			UPDATE remote_consistent_lsns SET announced = lsn WHERE (tenant_id, timeline_id, partition) IN (
				SELECT tenant_id, timeline_id, partition FROM remote_consistent_lsns WHERE lsn <> announced LIMIT $1 FOR NO KEY UPDATE SKIP LOCKED)
			RETURNING tenant_id, timeline_id)
		INSERT INTO pending_horizons (node, tenant_id, timeline_id)
		SELECT DISTINCT node, l.tenant_id, l.id FROM news JOIN timelines l ON (l.tenant_id, l.id) = (news.tenant_id, news.timeline_id), unnest(l.sk_set) node
		ORDER BY 1, 2, 3`+renewHorizon, maxHorizons)
	if err != nil {
		return nil, explain(err)
	}
	scan := func(row pgx.CollectableRow) (h Horizon, err error) {
		conf := &h.Configuration
		err = row.Scan(&h.Ref.Tenant, &h.Ref.Timeline, &h.revisions, &conf.Generation, &conf.Members, &conf.NewMembers, &h.LSN)
		return h, err
	}
	return collect(ctx, c.pool, scan, `
		SELECT h.*, coalesce(l.generation, 0), l.sk_set, l.new_sk_set, (
			SELECT CASE WHEN count(*) = count(r.lsn) THEN coalesce(min(r.lsn), 0) ELSE 0 END
			FROM partitions part
			LEFT JOIN remote_consistent_lsns r ON (r.tenant_id, r.timeline_id, r.partition) = (h.tenant_id, h.timeline_id, part.index)
			WHERE part.tenant_id = h.tenant_id)
		FROM (
			SELECT tenant_id, timeline_id, array_agg(revision) FROM pending_horizons p
			WHERE node IN (SELECT id FROM nodes WHERE role = 'safekeeper' AND availability = 'active')
			AND NOT EXISTS (SELECT FROM timelines WHERE (tenant_id, id) = (p.tenant_id, p.timeline_id) AND state IN ('creating', 'deleting'))
			GROUP BY tenant_id, timeline_id ORDER BY random() LIMIT $1) h
		LEFT JOIN timelines l ON (l.tenant_id, l.id) = (h.tenant_id, h.timeline_id)`, maxHorizons)
}

// ConfirmHorizons records that the safekeepers, but for those that failed, have heard the
// horizons. Later news stays pending.
func (c *Catalog) ConfirmHorizons(ctx context.Context, horizons []Horizon, failed []schemas.NodeID) error {
	var revisions []int64
	for _, h := range horizons {
		revisions = append(revisions, h.revisions...)
	}
	_, err := c.pool.Exec(ctx, `
		DELETE FROM pending_horizons WHERE revision IN (
			SELECT revision FROM pending_horizons WHERE revision = ANY($1) AND NOT coalesce(node = ANY($2), false) FOR UPDATE SKIP LOCKED)`, revisions, failed)
	return explain(err)
}

// CommittedLSN returns how far a partition's commits hold a timeline, or zero if none does.
func (c *Catalog) CommittedLSN(ctx context.Context, ref schemas.TimelineRef, index schemas.PartitionIndex) (lsn schemas.LSN, err error) {
	err = c.pool.QueryRow(ctx, `SELECT coalesce(max(lsn), 0) FROM remote_consistent_lsns WHERE (tenant_id, timeline_id, partition) = ($1, $2, $3)`,
		ref.Tenant, ref.Timeline, index).Scan(&lsn)
	return lsn, explain(err)
}
