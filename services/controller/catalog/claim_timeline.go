package catalog

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// ClaimNewBranch reserves a branch's name and chooses its nodes, but for safekeepers that
// are given. From here on its parent cannot be deleted.
func (c *Catalog) ClaimNewBranch(ctx context.Context, holder Holder, tenantName, name, from string, safekeepers ...schemas.NodeID) (Claim, error) {
	return c.acquire(ctx, holder, func(tx pgx.Tx) (Claim, error) {
		tenant, parent, err := lockReadyTimeline(ctx, tx, tenantName, from)
		if err != nil {
			return Claim{}, err
		}
		if err := refuseTakenName(ctx, tx, tenant, name); err != nil {
			return Claim{}, err
		}
		claim := Claim{Tenant: tenant.ID, Timeline: schemas.NewTimelineID()}
		return claim, insertTimeline(ctx, tx, claim.TimelineRef(), name, &parent.Ref.Timeline, safekeepers...)
	})
}

// ClaimBranch marks a branch as being deleted. From here on it gets no children.
func (c *Catalog) ClaimBranch(ctx context.Context, holder Holder, tenantName, name string) (Claim, error) {
	return c.acquire(ctx, holder, func(tx pgx.Tx) (Claim, error) {
		timeline, err := lockDeletable(ctx, tx, tenantName, name)
		if err != nil {
			return Claim{}, err
		}
		return Claim{Tenant: timeline.Ref.Tenant, Timeline: timeline.Ref.Timeline}, setTimelineState(ctx, tx, timeline.Ref, schemas.Deleting)
	})
}

func refuseTakenName(ctx context.Context, tx pgx.Tx, tenant Tenant, name string) error {
	var taken bool
	err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM timelines WHERE tenant_id = $1 AND name = $2)`, tenant.ID, name).Scan(&taken)
	if err != nil || !taken {
		return err
	}
	return schemas.Errorf(schemas.CodeConflict,
		"branch %s/%s already exists: choose another name, or see `varve branch list %s`", tenant.Name, name, tenant.Name)
}

// lockDeletable refuses main, and any timeline that another reads its history from.
func lockDeletable(ctx context.Context, tx pgx.Tx, tenantName, name string) (Timeline, error) {
	tenant, timeline, err := lockReadyTimeline(ctx, tx, tenantName, name)
	if err != nil {
		return timeline, err
	}
	if err := refuseChanges(ctx, tx, tenant, &timeline); err != nil {
		return timeline, err
	}
	subject := tenant.Name + "/" + timeline.Name
	if timeline.Name == schemas.MainBranch {
		return timeline, schemas.Errorf(schemas.CodeConflict,
			"cannot delete %s, the tenant's first branch: `varve tenant delete %s` removes the whole tenant", subject, tenant.Name)
	}
	children, err := collect(ctx, tx, scanTimeline,
		selectTimelines+childrenOf+`ORDER BY l.replaces IS NULL, l.name LIMIT $3`, tenant.ID, timeline.Ref.Timeline, maxNamed+1)
	if err != nil || len(children) == 0 {
		return timeline, err
	}
	names := make([]string, len(children))
	for i, child := range children {
		names[i] = child.Name
	}
	next := "delete them first"
	if heir := children[0]; heir.Replaces != (schemas.TimelineID{}) {
		next = fmt.Sprintf("%s was reset to it at %s, and reads all that is older from it, so it stays for as long as %[1]s does; "+
			"garbage collection frees its history as that ages", heir.Name, heir.Origin.Start)
	}
	return timeline, schemas.Errorf(schemas.CodeConflict, "cannot delete %s, because it has children (%s): %s", subject, enumerate(names), next)
}

// lockReadyTimeline refuses a timeline that is being created, reset or deleted.
func lockReadyTimeline(ctx context.Context, tx pgx.Tx, tenantName, name string) (Tenant, Timeline, error) {
	tenant, err := lockReadyTenant(ctx, tx, tenantName)
	if err != nil {
		return tenant, Timeline{}, err
	}
	timeline, err := findTimeline(ctx, tx, tenant, name)
	if err != nil {
		return tenant, timeline, err
	}
	subject := "branch " + tenant.Name + "/" + timeline.Name
	return tenant, timeline, refuseRivals(ctx, tx, tenant.ID, subject, `$2 IN (timeline_id, replaces)`, timeline.Ref.Timeline)
}

func insertTimeline(ctx context.Context, tx pgx.Tx, ref schemas.TimelineRef, name string, parent *schemas.TimelineID, wanted ...schemas.NodeID) error {
	safekeepers, err := chooseSafekeepers(ctx, tx, wanted...)
	if err != nil {
		return err
	}
	compute, err := chooseCompute(ctx, tx)
	if err != nil {
		return err
	}
	_, err = tx.Exec(ctx, `
		INSERT INTO timelines (tenant_id, id, name, state, parent_id, sk_set, compute_node, source)
		VALUES ($1, $2, $3, 'creating', $4, $5, $6, coalesce((SELECT name FROM timelines WHERE tenant_id = $1 AND id = $4), ''))`,
		ref.Tenant, ref.Timeline, name, parent, safekeepers, compute)
	return err
}

func setTimelineState(ctx context.Context, tx pgx.Tx, ref schemas.TimelineRef, state schemas.Lifecycle) error {
	_, err := tx.Exec(ctx, `UPDATE timelines SET state = $3 WHERE tenant_id = $1 AND id = $2`, ref.Tenant, ref.Timeline, state)
	return err
}

// BranchPoint is where a new timeline leaves the history that it shares.
type BranchPoint struct {
	Parent schemas.TimelineID // The branch that was named, or the ancestor of it that holds LSN.
	LSN    schemas.LSN
	Time   time.Time // What LSN stands for, if a time was given.
}

// FixBranchPoint returns where the claimed branch is made: at, unless an earlier attempt
// has fixed another point. An ancestor cannot have been deleted, for it has descendants.
func (c *Catalog) FixBranchPoint(ctx context.Context, id ClaimID, at BranchPoint) (fixed BranchPoint, err error) {
	err = c.fenced(ctx, id, []Phase{Working}, func(tx pgx.Tx, claim Claim) error {
		_, err := tx.Exec(ctx, `
			UPDATE timelines SET parent_id = $3, branch_at = $4, branch_time = $5 WHERE tenant_id = $1 AND id = $2 AND branch_at IS NULL`,
			claim.Tenant, claim.Timeline, at.Parent, at.LSN, orNull(at.Time))
		if err != nil {
			return err
		}
		var when *time.Time
		err = tx.QueryRow(ctx, `SELECT parent_id, branch_at, branch_time FROM timelines WHERE tenant_id = $1 AND id = $2`,
			claim.Tenant, claim.Timeline).Scan(&fixed.Parent, &fixed.LSN, &when)
		fixed.Time = orZero(when)
		return err
	})
	return fixed, err
}

// RecordOrigin stores what the pageservers have committed as the new timeline's origin.
func (c *Catalog) RecordOrigin(ctx context.Context, id ClaimID, origin schemas.LogOrigin) error {
	return c.fenced(ctx, id, []Phase{Working}, func(tx pgx.Tx, claim Claim) error {
		updated, err := tx.Exec(ctx, `
			UPDATE timelines SET start_lsn = $3, system_id = $4, segment_size = $5
			WHERE tenant_id = $1 AND id = $2 AND (start_lsn = 0 OR (start_lsn, system_id, segment_size) = ($3, $4, $5))`,
			claim.Tenant, claim.Timeline, origin.Start, int64(origin.SystemID), origin.SegmentSize)
		if err == nil && updated.RowsAffected() == 0 {
			return schemas.Errorf(schemas.CodeBroken, "timeline %s was given two different origins: create it again", claim.TimelineRef())
		}
		return err
	})
}

// Publish is the point of no return of a creation, and its end: it makes the timeline
// and its tenant ready, and releases the claim. The creation stays pending on each
// member that is not among created. For a reset it is the point of no return only.
func (c *Catalog) Publish(ctx context.Context, id ClaimID, created []schemas.NodeID) error {
	return c.fenced(ctx, id, []Phase{Working, Decided, Finished}, func(tx pgx.Tx, claim Claim) error {
		if claim.Phase != Working {
			return nil
		}
		_, err := tx.Exec(ctx, `
			INSERT INTO pending_safekeeper_ops (node, tenant_id, timeline_id, op, generation)
			SELECT node, tenant_id, id, 'create', generation FROM timelines, unnest(sk_set) node
			WHERE tenant_id = $1 AND id = $2 AND NOT coalesce(node = ANY($3), false)`, claim.Tenant, claim.Timeline, created)
		if err != nil {
			return err
		}
		if claim.Workflow == schemas.WorkflowResetBranch {
			return exchange(ctx, tx, claim)
		}
		if err := setTimelineState(ctx, tx, claim.TimelineRef(), schemas.Ready); err != nil {
			return err
		}
		if claim.createsTenant() {
			if err := setTenantState(ctx, tx, claim.Tenant, schemas.Ready); err != nil {
				return err
			}
		}
		return setPhase(ctx, tx, id, Finished)
	})
}

// ForgetEndpoints records that the timelines which a claim removes run no endpoints.
func (c *Catalog) ForgetEndpoints(ctx context.Context, id ClaimID) error {
	return c.forDoomed(ctx, id, `DELETE FROM endpoints WHERE tenant_id = $1 AND ($3 OR timeline_id = $2)`)
}

// CondemnLogs makes the deletion of the timelines that a claim removes pending on each
// of their safekeepers, and on each former one that has yet to be excluded. The
// generation is one that no pull can carry. None has heard of a timeline that has no origin.
func (c *Catalog) CondemnLogs(ctx context.Context, id ClaimID) error {
	return c.forDoomed(ctx, id, `
		INSERT INTO pending_safekeeper_ops (node, tenant_id, timeline_id, op, generation)
		SELECT DISTINCT node, tenant_id, id, 'delete', generation + 1 FROM timelines l, unnest(sk_set || new_sk_set || ARRAY(
			SELECT o.node FROM pending_safekeeper_ops o WHERE (o.tenant_id, o.timeline_id) = (l.tenant_id, l.id))) node
		WHERE tenant_id = $1 AND ($3 OR id = $2) AND start_lsn <> 0
		ON CONFLICT (tenant_id, timeline_id, node) DO UPDATE SET op = 'delete', generation = excluded.generation`)
}

// forDoomed runs a statement on the tenant $1, the timeline $2, and whether all the
// tenant's timelines are meant, $3.
func (c *Catalog) forDoomed(ctx context.Context, id ClaimID, statement string) error {
	return c.withClaim(ctx, id, func(tx pgx.Tx, claim Claim) error {
		if !claim.removesTenant() && !claim.removesTimeline() {
			return claim.Expect()
		}
		_, err := tx.Exec(ctx, statement, claim.Tenant, claim.Timeline, claim.removesTenant())
		return err
	})
}

// Members returns the safekeepers of a timeline, old and new, each once.
func (l Timeline) Members() []schemas.NodeID {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(l.Configuration.Members, l.Configuration.NewMembers))))
}
