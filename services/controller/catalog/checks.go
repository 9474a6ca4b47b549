package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// A check changes nothing, and fails if the matching claim plainly would. It
// spares the caller a workflow that fails. Only the claim decides.

// CheckNewTenant is the check for ClaimNewTenant.
func (c *Catalog) CheckNewTenant(ctx context.Context, name string, secondaries *int) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		var taken bool
		if err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM tenants WHERE name = $1 AND state <> 'deleted')`, name).Scan(&taken); err != nil {
			return err
		}
		if taken {
			return schemas.Errorf(schemas.CodeConflict, "tenant %s already exists: choose another name, or see `varve tenant show %s`", name, name)
		}
		if secondaries == nil {
			return nil
		}
		_, err := choosePageservers(ctx, tx, *secondaries, true)
		return err
	})
}

// CheckTenantDeletion is the check for ClaimTenant.
func (c *Catalog) CheckTenantDeletion(ctx context.Context, nameOrID string) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		tenant, err := lockTenant(ctx, tx, nameOrID)
		if err != nil {
			return err
		}
		return refuseRivals(ctx, tx, tenant.ID, "tenant "+tenant.Name, `true`)
	})
}

// CheckNewBranch is the check for ClaimNewBranch.
func (c *Catalog) CheckNewBranch(ctx context.Context, tenantName, name, from string) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		tenant, _, err := lockReadyTimeline(ctx, tx, tenantName, from)
		if err != nil {
			return err
		}
		var taken bool
		err = tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM timelines WHERE tenant_id = $1 AND name = $2)`, tenant.ID, name).Scan(&taken)
		if err != nil || !taken {
			return err
		}
		return schemas.Errorf(schemas.CodeConflict,
			"branch %s/%s already exists: choose another name, or see `varve branch list %s`", tenant.Name, name, tenant.Name)
	})
}

// CheckBranchDeletion is the check for ClaimBranch.
func (c *Catalog) CheckBranchDeletion(ctx context.Context, tenantName, name string) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		tenant, timeline, err := lockReadyTimeline(ctx, tx, tenantName, name)
		if err != nil {
			return err
		}
		if timeline.Parent == nil {
			return schemas.Errorf(schemas.CodeConflict,
				"cannot delete %s/%s, the tenant's first branch: `varve tenant delete %s` removes the whole tenant", tenant.Name, timeline.Name, tenant.Name)
		}
		children, err := collect(ctx, tx, pgx.RowTo[string],
			`SELECT name FROM timelines WHERE tenant_id = $1 AND parent_id = $2 ORDER BY name LIMIT $3`, tenant.ID, timeline.Ref.Timeline, maxNamed+1)
		if err != nil || len(children) == 0 {
			return err
		}
		return schemas.Errorf(schemas.CodeConflict,
			"cannot delete %s/%s, because it has children (%s): delete them first", tenant.Name, timeline.Name, enumerate(children))
	})
}

// CheckMove is the check for ClaimPartition.
func (c *Catalog) CheckMove(ctx context.Context, in schemas.RelocateInput) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		tenant, err := lockReadyTenant(ctx, tx, in.Tenant)
		if err != nil {
			return err
		}
		_, err = planMove(ctx, tx, tenant, in.Partition, in.To)
		return err
	})
}
