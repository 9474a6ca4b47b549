package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// UpkeepScope returns the tenants that a name or an id stands for, deleted ones included.
// For no name it returns nil, which means all.
func (c *Catalog) UpkeepScope(ctx context.Context, nameOrID string) ([]schemas.TenantID, error) {
	if nameOrID == "" {
		return nil, nil
	}
	match, key := `name = $1`, any(storable(nameOrID))
	if id, err := schemas.ParseTenantID(nameOrID); err == nil {
		match, key = `id = $1`, id
	}
	ids, err := collect(ctx, c.pool, pgx.RowTo[schemas.TenantID], `SELECT id FROM tenants WHERE `+match, key)
	if err != nil || len(ids) > 0 {
		return ids, err
	}
	tenant, err := c.FindTenant(ctx, nameOrID) // For its error, which names the others.
	return []schemas.TenantID{tenant.ID}, err
}

// NamedPartition is a partition, with what people call its tenant.
type NamedPartition struct {
	Ref    schemas.PartitionRef `json:"ref"`
	Tenant string               `json:"tenant"`
	Last   bool                 `json:"last,omitempty"` // Of its tenant.
}

// PartitionsAfter returns up to limit partitions of the tenants in scope, in order, from
// the start if after is nil.
func (c *Catalog) PartitionsAfter(ctx context.Context, scope []schemas.TenantID, after *schemas.PartitionRef, limit int) ([]NamedPartition, error) {
	tenant, index := schemas.TenantID{}, int64(-1)
	if after != nil {
		tenant, index = after.Tenant, int64(after.Index)
	}
	scan := func(row pgx.CollectableRow) (p NamedPartition, err error) {
		err = row.Scan(&p.Ref.Tenant, &p.Ref.Index, &p.Tenant, &p.Last)
		return p, err
	}
	return collect(ctx, c.pool, scan, `
		SELECT p.tenant_id, p.index, t.name || CASE WHEN t.state = 'deleted' THEN ' (deleted)' ELSE '' END,
		       NOT EXISTS (SELECT FROM partitions WHERE tenant_id = p.tenant_id AND index > p.index)
		FROM partitions p JOIN tenants t ON t.id = p.tenant_id
		WHERE ($1::uuid[] IS NULL OR p.tenant_id = ANY($1)) AND (p.tenant_id, p.index) > ($2, $3::bigint)
		ORDER BY p.tenant_id, p.index LIMIT $4`, scope, tenant, index, limit)
}

// DeletedTimelines returns up to limit of a tenant's deleted timelines whose ids follow after, in order.
func (c *Catalog) DeletedTimelines(ctx context.Context, tenant schemas.TenantID, after schemas.TimelineID, limit int) ([]schemas.TimelineID, error) {
	return collect(ctx, c.pool, pgx.RowTo[schemas.TimelineID], `
		SELECT timeline_id FROM deleted_timelines d
		WHERE tenant_id = $1 AND timeline_id > $2 AND NOT EXISTS (SELECT FROM timelines WHERE tenant_id = $1 AND id = d.timeline_id AND state <> 'retired')
		ORDER BY timeline_id LIMIT $3`, tenant, after, limit)
}

// ForgetTimelines drops the records of deleted timelines whose WAL has just been removed,
// but for those that a safekeeper might still upload to.
func (c *Catalog) ForgetTimelines(ctx context.Context, tenant schemas.TenantID, ids []schemas.TimelineID) error {
	_, err := c.pool.Exec(ctx, `
		DELETE FROM deleted_timelines d WHERE tenant_id = $1 AND timeline_id = ANY($2) AND deleted_at < now() - $3::interval
		  AND NOT EXISTS (SELECT FROM pending_safekeeper_ops WHERE tenant_id = $1 AND timeline_id = d.timeline_id)`, tenant, ids, lateness)
	return explain(err)
}

// TimelineState returns whether the catalog has a timeline, and if not, whether it has deleted it.
func (c *Catalog) TimelineState(ctx context.Context, ref schemas.TimelineRef) (live, deleted bool, err error) {
	err = c.pool.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM timelines WHERE tenant_id = $1 AND id = $2),
		       EXISTS (SELECT FROM deleted_timelines WHERE tenant_id = $1 AND timeline_id = $2)`, ref.Tenant, ref.Timeline).Scan(&live, &deleted)
	return live, deleted && !live, explain(err)
}

// Silent reports whether a tenant has been deleted, and all its txns have been collected.
func (c *Catalog) Silent(ctx context.Context, id schemas.TenantID) (silent bool, err error) {
	err = c.pool.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM tenants WHERE id = $1 AND state = 'deleted')
		       AND NOT EXISTS (SELECT FROM txns WHERE tenant_id = $1 AND state <> 'garbage_collected')`, id).Scan(&silent)
	return silent, explain(err)
}

// TenantDeleted reports whether the catalog has a tenant's tombstone, or a deletion of it is under way.
func (c *Catalog) TenantDeleted(ctx context.Context, id schemas.TenantID) (deleted bool, err error) {
	err = c.pool.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM partitions WHERE tenant_id = $1 AND node IS NULL)
		    OR EXISTS (SELECT FROM tenants WHERE id = $1 AND state IN ('deleting', 'deleted'))`, id).Scan(&deleted)
	return deleted, explain(err)
}

// ForgetTenant removes the last rows of a deleted tenant whose folders have just been
// emptied, unless an upload might still land or a node has yet to hear of the deletion.
func (c *Catalog) ForgetTenant(ctx context.Context, id schemas.TenantID) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		gone, err := tx.Exec(ctx, `
			SELECT FROM tenants WHERE id = $1 AND state = 'deleted' AND deleted_at < now() - $2::interval
			  AND NOT EXISTS (SELECT FROM txns WHERE tenant_id = $1 AND state <> 'garbage_collected')
			  AND NOT EXISTS (SELECT FROM deleted_timelines WHERE tenant_id = $1)
			  AND NOT EXISTS (SELECT FROM pending_locations WHERE tenant_id = $1)
			  AND NOT EXISTS (SELECT FROM claims WHERE tenant_id = $1 AND released_at IS NULL)
			FOR UPDATE`, id, lateness)
		if err != nil || gone.RowsAffected() == 0 {
			return err
		}
		return execEach(ctx, tx, []string{
			`DELETE FROM claims WHERE tenant_id = $1`,
			`DELETE FROM txns WHERE tenant_id = $1`,
			`DELETE FROM partitions WHERE tenant_id = $1`,
			`DELETE FROM tenants WHERE id = $1`,
		}, id)
	})
}
