package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// ChangeSettings changes some of a tenant's settings, or none if one is wrong. The news
// is pending for the pageserver of each partition.
func (c *Catalog) ChangeSettings(ctx context.Context, nameOrID string, changes map[string]string) (tenant Tenant, err error) {
	err = c.transact(ctx, func(tx pgx.Tx) error {
		if tenant, err = lockReadyTenant(ctx, tx, nameOrID); err != nil {
			return err
		}
		settings, err := orDefault(tenant.Settings).With(changes)
		if err != nil {
			return err
		}
		return storeSettings(ctx, tx, tenant.ID, settings)
	})
	return tenant, err
}

func storeSettings(ctx context.Context, tx pgx.Tx, tenant schemas.TenantID, settings schemas.TenantSettings) error {
	_, err := tx.Exec(ctx, `
			WITH changed AS (UPDATE tenants SET settings = $2 WHERE id = $1),
			     revised AS (UPDATE partitions SET revision = revision + 1 WHERE tenant_id = $1 RETURNING *)
			INSERT INTO pending_locations (node, tenant_id, partition, revision) SELECT node, tenant_id, index, revision FROM revised
			ON CONFLICT (tenant_id, partition, node) DO UPDATE SET revision = excluded.revision`, tenant, settings)
	return err
}

func orDefault(settings *schemas.TenantSettings) schemas.TenantSettings {
	if settings == nil {
		return schemas.DefaultSettings()
	}
	return *settings
}
