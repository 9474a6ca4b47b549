package catalog

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// A reset rewrites no history. It makes a new timeline under the name that the old head
// is to have, and at its point of no return the two exchange their names. Its claim holds
// both, and whatever undoes it touches only the new one.

// maxStem leaves room in a branch's name for the suffix of an old head.
const maxStem = 200

// ClaimReset reserves a branch, and a name for its old head.
func (c *Catalog) ClaimReset(ctx context.Context, holder Holder, in schemas.ResetBranchInput) (Claim, error) {
	return c.acquire(ctx, holder, func(tx pgx.Tx) (Claim, error) {
		old, next, err := planReset(ctx, tx, in)
		if err != nil {
			return Claim{}, err
		}
		claim := Claim{Tenant: old.Ref.Tenant, Timeline: schemas.NewTimelineID(), Replaces: old.Ref.Timeline}
		if err := insertTimeline(ctx, tx, claim.TimelineRef(), next.Name, next.Parent); err != nil {
			return claim, err
		}
		// On the same agent, its endpoint keeps its address. It expires when the old head does.
		_, err = tx.Exec(ctx, `UPDATE timelines SET replaces = $3, source = $4, compute_node = $5, expires_at = $6 WHERE tenant_id = $1 AND id = $2`,
			claim.Tenant, claim.Timeline, claim.Replaces, next.Source, old.Compute, orNull(old.ExpiresAt))
		return claim, err
	})
}

// CheckReset is the check for ClaimReset.
func (c *Catalog) CheckReset(ctx context.Context, in schemas.ResetBranchInput) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		_, _, err := planReset(ctx, tx, in)
		return err
	})
}

// planReset returns the timeline to replace, and the name, parent and source of the next.
func planReset(ctx context.Context, tx pgx.Tx, in schemas.ResetBranchInput) (old, next Timeline, err error) {
	tenant, old, err := lockReadyTimeline(ctx, tx, in.Tenant, in.Branch)
	if err != nil {
		return old, next, err
	}
	if err := refuseChanges(ctx, tx, tenant, &old); err != nil {
		return old, next, err
	}
	if err := refuseFollower(ctx, tx, old.Ref, "reset"); err != nil {
		return old, next, err
	}
	from := in.From
	if in.At != "" {
		from = cmp.Or(from, old.Name)
	}
	if from = cmp.Or(from, old.Source); from == "" {
		return old, next, schemas.Errorf(schemas.CodeInvalid,
			"%s/%s was made from no other branch: say what to reset it to, with --at or --from", tenant.Name, old.Name)
	}
	_, parent, err := lockReadyTimeline(ctx, tx, in.Tenant, from)
	if err != nil {
		return old, next, err
	}
	next = Timeline{Name: in.KeepAs, Parent: &parent.Ref.Timeline, Source: old.Source}
	if next.Name == "" {
		next.Name, err = nameForOldHead(ctx, tx, old)
	}
	return old, next, cmp.Or(err, refuseTakenName(ctx, tx, tenant, next.Name))
}

func nameForOldHead(ctx context.Context, tx pgx.Tx, old Timeline) (string, error) {
	stem := strings.ToValidUTF8(old.Name[:min(len(old.Name), maxStem)], "") + "-old-"
	taken, err := collect(ctx, tx, pgx.RowTo[string], `SELECT name FROM timelines WHERE tenant_id = $1 AND starts_with(name, $2)`, old.Ref.Tenant, stem)
	n := len(taken) + 1
	for slices.Contains(taken, fmt.Sprint(stem, n)) {
		n++
	}
	return fmt.Sprint(stem, n), err
}

// exchange gives the new timeline the branch's name and endpoint. It stays Creating until
// the claim is released, so that nothing starts it while the old endpoint has the port.
func exchange(ctx context.Context, tx pgx.Tx, claim Claim) error {
	var name, keepAs string
	err := tx.QueryRow(ctx, `
		SELECT old.name, new.name FROM timelines old, timelines new
		WHERE (old.tenant_id, old.id) = ($1, $2) AND (new.tenant_id, new.id) = ($1, $3)`, claim.Tenant, claim.Replaces, claim.Timeline).Scan(&name, &keepAs)
	if err != nil {
		return err
	}
	const rename = `UPDATE timelines SET name = $3 WHERE tenant_id = $1 AND id = $2`
	var batch pgx.Batch
	batch.Queue(rename, claim.Tenant, claim.Timeline, claim.Timeline.String()) // No branch can have an id as its name.
	batch.Queue(rename, claim.Tenant, claim.Replaces, keepAs)
	batch.Queue(rename, claim.Tenant, claim.Timeline, name)
	batch.Queue(`UPDATE endpoints SET timeline_id = $3 WHERE tenant_id = $1 AND timeline_id = $2`, claim.Tenant, claim.Replaces, claim.Timeline)
	if err := tx.SendBatch(ctx, &batch).Close(); err != nil {
		return err
	}
	return setPhase(ctx, tx, claim.ID, Decided)
}
