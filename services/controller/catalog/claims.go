package catalog

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// ClaimID names a claim. It is the run id of the workflow that made it.
type ClaimID string

// Phase is how far the work under a claim has come. It only moves rightwards:
//
//	Working -> Decided -> Finished
//	        -> Undoing -> Undone
type Phase string

// The phases. The last of each line means that the claim has been released.
const (
	Working  Phase = "working"
	Decided  Phase = "decided" // Past the point of no return.
	Finished Phase = "finished"
	Undoing  Phase = "undoing"
	Undone   Phase = "undone"
)

// Holder is the workflow run that makes a claim.
type Holder struct {
	ID        ClaimID
	Operation schemas.OperationID
	Workflow  schemas.WorkflowName
}

// Claim is a workflow run's hold on a tenant, a timeline or a partition.
type Claim struct {
	Holder
	Phase    Phase
	Tenant   schemas.TenantID
	Timeline schemas.TimelineID // The one being created or deleted, if any.
	Replaces schemas.TimelineID // The one whose name it takes, in a reset.
	Move     Move
	// Overtaken says that a failover has moved the claimed partition, and set the phase.
	Overtaken bool
}

// Move is the subject of a claim on a partition.
type Move struct {
	Index              schemas.PartitionIndex
	Source, Target     schemas.NodeID
	TargetWasSecondary bool
}

// TimelineRef returns the timeline that is claimed.
func (c Claim) TimelineRef() schemas.TimelineRef {
	return schemas.TimelineRef{Tenant: c.Tenant, Timeline: c.Timeline}
}

// PartitionRef returns the partition that is claimed.
func (c Claim) PartitionRef() schemas.PartitionRef {
	return schemas.PartitionRef{Tenant: c.Tenant, Index: c.Move.Index}
}

// Moves reports whether the claim is on the partition.
func (c Claim) Moves(ref schemas.PartitionRef) bool {
	return c.Move != Move{} && c.PartitionRef() == ref
}

// Expect refuses a claim that is in none of the phases.
func (c Claim) Expect(phases ...Phase) error {
	if slices.Contains(phases, c.Phase) {
		return nil
	}
	if c.Overtaken {
		return schemas.Errorf(schemas.CodeStale, "a failover has moved partition %d meanwhile: see `varve tenant show`, and relocate it again if need be", c.Move.Index)
	}
	return schemas.Errorf(schemas.CodeStale, "this step comes too late, for the claim of operation %s is %s: see `varve op show %s`", c.Operation, c.Phase, c.Operation)
}

const selectClaims = `
	SELECT run_id, workflow_id, workflow, phase, tenant_id, timeline_id, replaces,
	       coalesce(partition, 0), coalesce(source, 0), coalesce(target, 0), target_was_secondary, overtaken
	FROM claims `

func scanClaim(row pgx.CollectableRow) (c Claim, err error) {
	var timeline, replaces *schemas.TimelineID
	err = row.Scan(&c.ID, &c.Operation, &c.Workflow, &c.Phase, &c.Tenant, &timeline, &replaces,
		&c.Move.Index, &c.Move.Source, &c.Move.Target, &c.Move.TargetWasSecondary, &c.Overtaken)
	c.Timeline, c.Replaces = orZero(timeline), orZero(replaces)
	return c, err
}

// Claim returns a claim, held or lately released.
func (c *Catalog) Claim(ctx context.Context, id ClaimID) (Claim, error) {
	return findClaim(ctx, c.pool, id)
}

func findClaim(ctx context.Context, q querier, id ClaimID) (Claim, error) {
	found, err := collect(ctx, q, scanClaim, selectClaims+`WHERE run_id = $1`, storable(string(id)))
	if err != nil {
		return Claim{}, err
	}
	if len(found) == 0 {
		return Claim{}, schemas.Errorf(schemas.CodeNotFound, "run %q has no claim: give a workflow's run id, as the Temporal UI shows it", id)
	}
	return found[0], nil
}

// HeldClaims returns the claims that have not been released, oldest first. For each
// whose run has ended, the controller starts schemas.WorkflowSettle.
func (c *Catalog) HeldClaims(ctx context.Context) ([]Claim, error) {
	return collect(ctx, c.pool, scanClaim, selectClaims+`WHERE released_at IS NULL ORDER BY created_at`)
}

// claimMemory is far longer than any activity can run.
const claimMemory = 7 * 24 * time.Hour

// acquire makes holder's claim, with what reserve returns. If the run has claimed
// before, that claim stands, so a late attempt cannot bring a released one back.
func (c *Catalog) acquire(ctx context.Context, holder Holder, reserve func(pgx.Tx) (Claim, error)) (Claim, error) {
	return c.acquireThen(ctx, holder, reserve, func(pgx.Tx, Claim) error { return nil })
}

// acquireThen is acquire for a claim with rows that refer to it.
func (c *Catalog) acquireThen(ctx context.Context, holder Holder, reserve func(pgx.Tx) (Claim, error), then func(pgx.Tx, Claim) error) (claim Claim, err error) {
	err = c.transact(ctx, func(tx pgx.Tx) error {
		// Two attempts of one run take turns, or each would see the other as a rival.
		if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtextextended($1, 0))`, holder.ID); err != nil {
			return err
		}
		if claim, err = findClaim(ctx, tx, holder.ID); schemas.CodeOf(err) != schemas.CodeNotFound {
			return err
		}
		if claim, err = reserve(tx); err != nil {
			return err
		}
		claim.Holder, claim.Phase = holder, Working
		if err := insertClaim(ctx, tx, claim); err != nil {
			return err
		}
		return then(tx, claim)
	})
	return claim, err
}

func insertClaim(ctx context.Context, tx pgx.Tx, c Claim) error {
	var partition any
	if c.Move != (Move{}) {
		partition = c.Move.Index
	}
	_, err := tx.Exec(ctx, `
		WITH forgotten AS (
			DELETE FROM claims WHERE run_id IN
				(SELECT run_id FROM claims WHERE released_at < now() - $10::interval LIMIT 16 FOR UPDATE SKIP LOCKED))
		INSERT INTO claims (run_id, workflow_id, workflow, tenant_id, timeline_id, partition, source, target, target_was_secondary, replaces)
		VALUES ($1, $2, $3, $4, $5, $6, nullif($7, 0), nullif($8, 0), $9, $11)`,
		c.ID, c.Operation, c.Workflow, c.Tenant, orNull(c.Timeline), partition, c.Move.Source, c.Move.Target, c.Move.TargetWasSecondary,
		claimMemory, orNull(c.Replaces))
	return err
}

// refuseRivals fails if one of the tenant's held claims meets condition.
func refuseRivals(ctx context.Context, tx pgx.Tx, tenant schemas.TenantID, subject, condition string, args ...any) error {
	rivals, err := collect(ctx, tx, scanClaim,
		selectClaims+`WHERE tenant_id = $1 AND released_at IS NULL AND `+condition+` ORDER BY created_at LIMIT 1`,
		append([]any{tenant}, args...)...)
	if err != nil || len(rivals) == 0 {
		return err
	}
	rival := rivals[0]
	return schemas.Errorf(schemas.CodeConflict, "%s is busy with %s, operation %s: wait for it with `varve op wait %s`, or cancel it",
		subject, rival.Workflow, rival.Operation, rival.Operation)
}

// withClaim runs change while the claim's phase can move by no other hand. The lock
// is the tenant's, which every writer of its claims holds.
func (c *Catalog) withClaim(ctx context.Context, id ClaimID, change func(pgx.Tx, Claim) error) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, `SELECT FROM tenants WHERE id = (SELECT tenant_id FROM claims WHERE run_id = $1) FOR NO KEY UPDATE`, storable(string(id)))
		if err != nil {
			return err
		}
		claim, err := findClaim(ctx, tx, id)
		if err != nil {
			return err
		}
		return change(tx, claim)
	})
}

// fenced runs change only if the claim is in one of the phases.
func (c *Catalog) fenced(ctx context.Context, id ClaimID, phases []Phase, change func(pgx.Tx, Claim) error) error {
	return c.withClaim(ctx, id, func(tx pgx.Tx, claim Claim) error {
		if err := claim.Expect(phases...); err != nil {
			return err
		}
		return change(tx, claim)
	})
}

func setPhase(ctx context.Context, tx pgx.Tx, id ClaimID, phase Phase) error {
	_, err := tx.Exec(ctx, `UPDATE claims SET phase = $2, released_at = CASE WHEN $3 THEN now() END WHERE run_id = $1`,
		id, phase, phase == Finished || phase == Undone)
	return err
}

// Abort turns the work back, unless it has been decided, and returns the claim as it
// then stands. From here on no forward step changes the catalog.
func (c *Catalog) Abort(ctx context.Context, id ClaimID) (claim Claim, err error) {
	err = c.withClaim(ctx, id, func(tx pgx.Tx, found Claim) error {
		if claim = found; claim.Phase != Working {
			return nil
		}
		claim.Phase = Undoing
		return setPhase(ctx, tx, id, Undoing)
	})
	return claim, err
}

// Decide is the point of no return of a deletion or a move.
func (c *Catalog) Decide(ctx context.Context, id ClaimID) error {
	return c.fenced(ctx, id, []Phase{Working, Decided, Finished}, func(tx pgx.Tx, claim Claim) error {
		if claim.Phase != Working {
			return nil
		}
		if claim.Workflow == schemas.WorkflowRelocate {
			if err := settleOnTarget(ctx, tx, claim); err != nil {
				return err
			}
		}
		return setPhase(ctx, tx, id, Decided)
	})
}

// Release ends a claim that is Decided or Undoing, and with it removes or restores
// the rows that it held.
func (c *Catalog) Release(ctx context.Context, id ClaimID) error {
	return c.fenced(ctx, id, []Phase{Decided, Finished, Undoing, Undone}, func(tx pgx.Tx, claim Claim) error {
		if claim.Phase == Finished || claim.Phase == Undone {
			return nil
		}
		var err error
		switch {
		case claim.removesTenant():
			err = buryTenant(ctx, tx, claim.Tenant)
		case claim.removesTimeline():
			_, err = tx.Exec(ctx, `DELETE FROM timelines WHERE tenant_id = $1 AND id = $2`, claim.Tenant, claim.Timeline)
		case claim.Workflow == schemas.WorkflowDeleteTenant:
			err = setTenantState(ctx, tx, claim.Tenant, schemas.Ready)
		case claim.Workflow == schemas.WorkflowDeleteBranch, claim.Workflow == schemas.WorkflowResetBranch:
			err = setTimelineState(ctx, tx, claim.TimelineRef(), schemas.Ready)
		}
		if err != nil {
			return err
		}
		if claim.Phase == Decided {
			return setPhase(ctx, tx, id, Finished)
		}
		return setPhase(ctx, tx, id, Undone)
	})
}

func (c Claim) createsTenant() bool {
	return c.Workflow == schemas.WorkflowCreateTenant || c.Workflow == schemas.WorkflowImport
}

func (c Claim) removesTenant() bool {
	return c.createsTenant() && c.Phase == Undoing ||
		c.Workflow == schemas.WorkflowDeleteTenant && c.Phase == Decided
}

func (c Claim) removesTimeline() bool {
	return c.Workflow == schemas.WorkflowCreateBranch && c.Phase == Undoing ||
		c.Workflow == schemas.WorkflowResetBranch && c.Phase == Undoing ||
		c.Workflow == schemas.WorkflowDeleteBranch && c.Phase == Decided
}

// Doomed returns the timelines that a claim removes: those of a deletion that has been
// decided, or the new one of a creation or a reset that is being undone. For any other
// claim it fails.
func (c *Catalog) Doomed(ctx context.Context, claim Claim) ([]Timeline, error) {
	switch {
	case claim.removesTenant():
		return c.Timelines(ctx, claim.Tenant)
	case claim.removesTimeline():
		timeline, err := c.Timeline(ctx, claim.TimelineRef())
		return []Timeline{timeline}, err
	}
	return nil, claim.Expect()
}
