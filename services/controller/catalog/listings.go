package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// DescribeTenants returns the tenants as users see them, by name: all, or only one.
func (c *Catalog) DescribeTenants(ctx context.Context, only *schemas.TenantID) ([]schemas.Tenant, error) {
	scan := func(row pgx.CollectableRow) (t schemas.Tenant, err error) {
		var settings *schemas.TenantSettings
		err = row.Scan(&t.ID, &t.Name, &t.State, &t.PGVersion, &t.CreatedAt, &settings, &t.Partitions)
		t.Settings = orDefault(settings).Text()
		return t, err
	}
	return collect(ctx, c.pool, scan, `
		SELECT id, name, state, pg_version, created_at, settings, (
			SELECT coalesce(json_agg(json_build_object('index', slot, 'ballot', coalesce(ballot, -1), 'node', node, 'secondaries', ARRAY(
				SELECT node FROM secondaries s WHERE s.tenant_id = p.tenant_id AND s.partition = p.index ORDER BY node
			)) ORDER BY slot), '[]')
			FROM `+slots+`)
		FROM tenants t WHERE state <> 'deleted' AND ($1::uuid IS NULL OR id = $1) ORDER BY name`, only)
}

// DescribePageservers returns the pageservers with their loads, by id.
func (c *Catalog) DescribePageservers(ctx context.Context) ([]schemas.Pageserver, error) {
	return collect(ctx, c.pool, pgx.RowToStructByPos[schemas.Pageserver], `
		SELECT id, api, availability, policy,
		       (SELECT count(*) FROM partitions WHERE node = n.id), (SELECT count(*) FROM secondaries WHERE node = n.id)
		FROM nodes n WHERE role = 'pageserver' ORDER BY id`)
}
