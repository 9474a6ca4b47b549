package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// Counts is the size of what the catalog holds, and of the work that waits in it.
type Counts struct {
	Tenants, Branches, Endpoints int64
	Claims                       int64 // That are held.
	SafekeeperOps, Locations     int64 // News that nodes have missed.
	Txns                         map[schemas.TxnState]int64
}

// Count reads the Counts.
func (c *Catalog) Count(ctx context.Context) (Counts, error) {
	counts, err := collect(ctx, c.pool, pgx.RowToStructByPos[Counts], `
		SELECT (SELECT count(*) FROM tenants WHERE state <> 'deleted'), (SELECT count(*) FROM timelines),
		       (SELECT count(*) FROM endpoints WHERE running), (SELECT count(*) FROM claims WHERE released_at IS NULL),
		       (SELECT count(*) FROM pending_safekeeper_ops), (SELECT count(*) FROM pending_locations),
		       (SELECT coalesce(json_object_agg(state, n), '{}') FROM (SELECT state, count(*) AS n FROM txns GROUP BY state) states)`)
	if err != nil {
		return Counts{}, err
	}
	return counts[0], nil
}
