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
		_, err := choosePageservers(ctx, tx, schemas.TenantID{}, *secondaries, true)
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
		if err := refuseRivals(ctx, tx, tenant.ID, "tenant "+tenant.Name, `true`); err != nil {
			return err
		}
		return refuseChanges(ctx, tx, tenant, nil)
	})
}

// CheckNewBranch is the check for ClaimNewBranch.
func (c *Catalog) CheckNewBranch(ctx context.Context, tenantName, name, from string) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		tenant, _, err := lockReadyTimeline(ctx, tx, tenantName, from)
		if err != nil {
			return err
		}
		return refuseTakenName(ctx, tx, tenant, name)
	})
}

// CheckBranchDeletion is the check for ClaimBranch.
func (c *Catalog) CheckBranchDeletion(ctx context.Context, tenantName, name string) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		_, err := lockDeletable(ctx, tx, tenantName, name)
		return err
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
