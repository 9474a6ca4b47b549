package catalog

import "context"

// Stamp returns text that changes whenever a transaction that wrote something has ended.
func (c *Catalog) Stamp(ctx context.Context) (stamp string, err error) {
	err = c.pool.QueryRow(ctx, `SELECT pg_current_snapshot()::text`).Scan(&stamp)
	return stamp, explain(err)
}
