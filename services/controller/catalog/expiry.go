package catalog

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
)

// SetTTL has the branch that is being created expire, counting from its claim.
func (c *Catalog) SetTTL(ctx context.Context, id ClaimID, ttl time.Duration) error {
	return c.fenced(ctx, id, []Phase{Working}, func(tx pgx.Tx, claim Claim) error {
		_, err := tx.Exec(ctx, `UPDATE timelines SET expires_at = created_at + $3::interval WHERE tenant_id = $1 AND id = $2`, claim.Tenant, claim.Timeline, ttl)
		return err
	})
}

// ExpiredBranches returns up to limit branches whose time has passed, and which nothing
// keeps: one with children waits for them to go.
func (c *Catalog) ExpiredBranches(ctx context.Context, limit int) ([]Timeline, error) {
	return collect(ctx, c.pool, scanTimeline, selectTimelines+`
		WHERE l.expires_at <= now() AND l.state = 'ready' AND t.state = 'ready' AND NOT EXISTS (
			SELECT FROM timelines c JOIN timelines p ON p.tenant_id = c.tenant_id AND p.id = c.parent_id
			WHERE c.tenant_id = l.tenant_id AND l.id IN (p.id, p.heir) AND coalesce(c.heir, c.id) <> l.id)
		ORDER BY l.expires_at LIMIT $1`, limit)
}
