package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// SplitChild is one attempt at one child of a split. A change that names an earlier attempt is refused as stale.
type SplitChild struct {
	schemas.SplitPartition
	Claim        ClaimID
	Tenant       schemas.TenantID
	ParentBallot schemas.Ballot // The one at which the attempt began.
}

// ParentRef returns the partition that is split.
func (c SplitChild) ParentRef() schemas.PartitionRef {
	return schemas.PartitionRef{Tenant: c.Tenant, Index: c.Parent}
}

// ChildRef returns the partition that it makes.
func (c SplitChild) ChildRef() schemas.PartitionRef {
	return schemas.PartitionRef{Tenant: c.Tenant, Index: c.Child}
}

// learns reports whether the child exists beside its parent's replicas, and is not registered.
func (c SplitChild) learns() bool {
	return c.Phase == schemas.SplitLearning || c.Phase == schemas.SplitCaughtUp
}

// SplitChildren returns a claim's children, in order.
func (c *Catalog) SplitChildren(ctx context.Context, claim Claim) ([]SplitChild, error) {
	return splitChildren(ctx, c.pool, claim)
}

func splitChildren(ctx context.Context, q querier, claim Claim) ([]SplitChild, error) {
	scan := func(row pgx.CollectableRow) (SplitChild, error) {
		c := SplitChild{Claim: claim.ID, Tenant: claim.Tenant}
		err := row.Scan(&c.Parent, &c.Child, &c.Phase, &c.Attempts, &c.ParentBallot, &c.Note)
		return c, err
	}
	return collect(ctx, q, scan, `SELECT parent, child, phase, attempt, parent_ballot, note FROM split_children WHERE run_id = $1 ORDER BY parent`, claim.ID)
}

func (c SplitChild) store(ctx context.Context, tx pgx.Tx) error {
	_, err := tx.Exec(ctx, `UPDATE split_children SET phase = $3, attempt = $4, parent_ballot = $5, note = $6 WHERE run_id = $1 AND parent = $2`,
		c.Claim, c.Parent, c.Phase, c.Attempts, c.ParentBallot, storable(c.Note))
	return err
}

// CreateChildren discards each child whose parent has a new ballot or is not healthy. It then
// creates children for healthy parents, until limit of them learn, and notes what the others wait for.
func (c *Catalog) CreateChildren(ctx context.Context, id ClaimID, limit int) error {
	return c.fenced(ctx, id, []Phase{Working, Decided}, func(tx pgx.Tx, claim Claim) error {
		children, err := splitChildren(ctx, tx, claim)
		if err != nil {
			return err
		}
		parents, err := examine(ctx, tx, claim.Tenant, nil)
		if err != nil {
			return err
		}
		for _, child := range children {
			if child.learns() && parents[child.Parent].bears(child) == nil {
				limit--
			}
		}
		for _, child := range children {
			parent := parents[child.Parent]
			if child.Phase != schemas.SplitWaiting && (!child.learns() || parent.bears(child) == nil) {
				continue
			}
			if err := restart(ctx, tx, child, parent, limit > 0); err != nil {
				return err
			}
			if parent.lack == "" {
				limit--
			}
		}
		return nil
	})
}

// restart discards what there is of a child, and makes a new attempt if it may.
func restart(ctx context.Context, tx pgx.Tx, child SplitChild, parent health, hasRoom bool) error {
	before := child
	if child.learns() {
		if err := discardChild(ctx, tx, child.ParentRef()); err != nil {
			return err
		}
	}
	child.Phase, child.Note = schemas.SplitWaiting, parent.lack
	if parent.lack == "" && hasRoom {
		child.Phase, child.Attempts, child.ParentBallot = schemas.SplitLearning, child.Attempts+1, parent.ballot
		if err := createChild(ctx, tx, child.ParentRef(), child.Child); err != nil {
			return err
		}
	}
	if child == before {
		return nil
	}
	return child.store(ctx, tx)
}

// changeChild runs change unless the child has left the attempt or the phase in which it was read.
func (c *Catalog) changeChild(ctx context.Context, child SplitChild, change func(pgx.Tx) error) error {
	return c.fenced(ctx, child.Claim, []Phase{Working, Decided}, func(tx pgx.Tx, _ Claim) error {
		same, err := tx.Exec(ctx, `SELECT FROM split_children WHERE run_id = $1 AND parent = $2 AND attempt = $3 AND phase = $4`,
			child.Claim, child.Parent, child.Attempts, child.Phase)
		if err != nil {
			return err
		}
		if same.RowsAffected() == 0 {
			return schemas.Errorf(schemas.CodeStale, "the split of partition %d has moved on", child.Parent)
		}
		return change(tx)
	})
}

// NoteChild records what holds a child up.
func (c *Catalog) NoteChild(ctx context.Context, child SplitChild, note string) error {
	child.Note = note
	return c.changeChild(ctx, child, func(tx pgx.Tx) error { return child.store(ctx, tx) })
}

// AdvanceChild takes a child from learning to caught up, or from registered to active.
func (c *Catalog) AdvanceChild(ctx context.Context, child SplitChild) error {
	next := child
	switch next.Note = ""; child.Phase {
	case schemas.SplitLearning:
		next.Phase = schemas.SplitCaughtUp
	case schemas.SplitRegistered:
		next.Phase = schemas.SplitActive
	default:
		return schemas.Errorf(schemas.CodeConflict, "the child of partition %d cannot advance, for it is %s", child.Parent, child.Phase)
	}
	return c.changeChild(ctx, child, func(tx pgx.Tx) error { return next.store(ctx, tx) })
}

// RegisterChild makes a child that has caught up a partition, at its parent's ballot + 1 and
// on the same pageservers, and returns it. The first is the split's point of no return.
func (c *Catalog) RegisterChild(ctx context.Context, child SplitChild) (SplitChild, error) {
	next := child
	next.Phase, next.Note = schemas.SplitRegistered, ""
	child.Phase = schemas.SplitCaughtUp
	err := c.changeChild(ctx, child, func(tx pgx.Tx) error {
		// The tenant's lock, which is held, keeps the parent's placement as it is.
		p, err := parentOf(ctx, tx, child)
		if err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `
			WITH registered AS (
				INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot) VALUES ($1, $2, $3, $4, $5, $3, $4))
			INSERT INTO secondaries (tenant_id, partition, node) SELECT $1, $2, unnest($6::integer[])`,
			child.Tenant, child.Child, p.Node, p.Ballot+1, p.Revision+1, p.Secondaries)
		if err != nil {
			return err
		}
		if err := inherit(ctx, tx, p.Ref, child.Child); err != nil {
			return err
		}
		if err := next.store(ctx, tx); err != nil {
			return err
		}
		return setPhase(ctx, tx, child.Claim, Decided)
	})
	return next, err
}
