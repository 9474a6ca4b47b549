package catalog

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// ownCount is the count at which a partition p of a tenant t serves. A parent keeps the old
// one until its child is registered.
const ownCount = `
	CASE WHEN p.index < t.partitions / 2 AND NOT EXISTS (
		SELECT FROM partitions child WHERE child.tenant_id = t.id AND child.index = p.index + t.partitions / 2)
	THEN t.partitions / 2 ELSE t.partitions END`

// slots has a row for each index of a tenant t, with its partition p if that is registered.
const slots = `generate_series(0, t.partitions - 1) slot LEFT JOIN partitions p ON p.tenant_id = t.id AND p.index = slot`

var errAlreadySplit = schemas.Errorf(schemas.CodeConflict, "the tenant has that many partitions")

// ClaimSplit doubles a tenant's count, and gives each new child the ballot -1. If the tenant
// has the count already, it makes no claim and returns an empty one. Partitions may be moved,
// and branches created and deleted, while the claim is held.
func (c *Catalog) ClaimSplit(ctx context.Context, holder Holder, in schemas.SplitInput) (Claim, error) {
	reserve := func(tx pgx.Tx) (claim Claim, err error) {
		tenant, err := lockSplittable(ctx, tx, in)
		return Claim{Tenant: tenant.ID}, err
	}
	claim, err := c.acquireThen(ctx, holder, reserve, func(tx pgx.Tx, claim Claim) error {
		_, err := tx.Exec(ctx, `
			WITH doubled AS (UPDATE tenants SET partitions = $3 WHERE id = $2)
			INSERT INTO split_children (run_id, parent, child)
			SELECT $1, child - $3 / 2, child FROM generate_series($3 / 2, $3 - 1) child`, claim.ID, claim.Tenant, int32(in.Partitions))
		return err
	})
	if errors.Is(err, errAlreadySplit) {
		return Claim{}, nil
	}
	return claim, err
}

// CheckSplit is the check for ClaimSplit.
func (c *Catalog) CheckSplit(ctx context.Context, in schemas.SplitInput) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		if _, err := lockSplittable(ctx, tx, in); !errors.Is(err, errAlreadySplit) {
			return err
		}
		return nil
	})
}

// lockSplittable takes the new count rather than "double it", so a repeated request cannot double twice.
func lockSplittable(ctx context.Context, tx pgx.Tx, in schemas.SplitInput) (Tenant, error) {
	tenant, err := lockReadyTenant(ctx, tx, in.Tenant)
	if err != nil {
		return tenant, err
	}
	if err := refuseRivals(ctx, tx, tenant.ID, "tenant "+tenant.Name, `workflow = $2`, schemas.WorkflowSplit); err != nil {
		return tenant, err
	}
	switch present := tenant.Partitions; {
	case in.Partitions == present:
		return tenant, errAlreadySplit
	case present >= schemas.MaxPartitions:
		return tenant, schemas.Errorf(schemas.CodeInvalid,
			"cannot split tenant %s into %d partitions: it has %d, which is the maximum", tenant.Name, in.Partitions, present)
	case in.Partitions != 2*present:
		return tenant, schemas.Errorf(schemas.CodeInvalid,
			"cannot split tenant %s into %d partitions: it has %d, and a split doubles the count, so ask for %d (the maximum is %d)",
			tenant.Name, in.Partitions, present, 2*present, schemas.MaxPartitions)
	}
	return tenant, nil
}

// UndoSplit discards the children of a split that has been turned back, and restores the old count.
func (c *Catalog) UndoSplit(ctx context.Context, id ClaimID) error {
	return c.fenced(ctx, id, []Phase{Undoing}, func(tx pgx.Tx, claim Claim) error {
		children, err := splitChildren(ctx, tx, claim)
		if err != nil {
			return err
		}
		for _, child := range children {
			if err := discardChild(ctx, tx, child.ParentRef()); err != nil {
				return err
			}
		}
		// No child is registered, or the claim would be decided. So each parent has its row.
		_, err = tx.Exec(ctx, `
			WITH cancelled AS (UPDATE split_children SET phase = 'cancelled', note = '' WHERE run_id = $1)
			UPDATE tenants SET partitions = $3 WHERE id = $2`, id, claim.Tenant, len(children))
		return err
	})
}

// SplitOf returns the claim of a Split operation, and its children. It has none before it has
// claimed, or a week after its end.
func (c *Catalog) SplitOf(ctx context.Context, id schemas.OperationID) (Claim, []SplitChild, error) {
	found, err := collect(ctx, c.pool, scanClaim,
		selectClaims+`WHERE workflow = 'Split' AND workflow_id = $1 ORDER BY created_at DESC LIMIT 1`, storable(string(id)))
	if err != nil || len(found) == 0 {
		return Claim{}, nil, err
	}
	children, err := splitChildren(ctx, c.pool, found[0])
	return found[0], children, err
}
