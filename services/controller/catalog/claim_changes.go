package catalog

import (
	"cmp"
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// plan is a change that is about to be claimed.
type plan struct {
	timeline Timeline
	desired  []schemas.NodeID
	stage    Stage
	refusal  error // If set, it is only recorded as having failed.
}

// resume takes a timeline up where its configuration stands.
func resume(timeline Timeline) plan {
	if conf := timeline.Configuration; conf.NewMembers != nil {
		return plan{timeline: timeline, desired: conf.NewMembers, stage: StageJoint}
	}
	return plan{timeline: timeline, desired: timeline.Configuration.Members, stage: StageFinal}
}

func hold(ctx context.Context, tx pgx.Tx, driver Driver, plans []plan) error {
	var batch pgx.Batch
	batch.Queue(`DELETE FROM membership_changes WHERE ctid = ANY(ARRAY(
		SELECT ctid FROM membership_changes WHERE released_at < now() - $1::interval LIMIT $2 FOR UPDATE SKIP LOCKED))`, claimMemory, 2*len(plans))
	for _, p := range plans {
		var failure *string
		if p.refusal != nil {
			failure = new("timeline " + p.timeline.Ref.String() + ": " + p.refusal.Error())
		}
		batch.Queue(`
			INSERT INTO membership_changes (claim, tenant_id, timeline_id, run_id, workflow_id, workflow, desired, stage, generation, failure, released_at)
			VALUES ($1, $2, $3, $4, $5, $6, coalesce($7::integer[], '{}'), $8, $9, $10, CASE WHEN $10::text IS NOT NULL THEN now() END)`,
			driver.ID, p.timeline.Ref.Tenant, p.timeline.Ref.Timeline, driver.Run, driver.Operation, driver.Workflow,
			p.desired, p.stage, p.timeline.Configuration.Generation, failure)
	}
	return tx.SendBatch(ctx, &batch).Close()
}

// claimBatch holds what choose returns, and returns the sets that they are to have. If the
// batch has been claimed before, that stands, so a late attempt cannot bring it back.
func (c *Catalog) claimBatch(ctx context.Context, driver Driver, choose func(pgx.Tx) ([]plan, error)) (sets [][]schemas.NodeID, err error) {
	err = c.withBatch(ctx, driver.ID, func(tx pgx.Tx) (err error) {
		sets, err = collect(ctx, tx, pgx.RowTo[[]schemas.NodeID], `SELECT desired FROM membership_changes WHERE claim = $1`, driver.ID)
		if err != nil || len(sets) > 0 {
			return err
		}
		plans, err := choose(tx)
		if err != nil {
			return err
		}
		for _, p := range plans {
			sets = append(sets, p.desired)
		}
		return hold(ctx, tx, driver, plans)
	})
	return sets, err
}

// ClaimChange holds one timeline, and returns the set that it is to have: the one that was
// asked for, or that of a joint configuration which has to be finished first. It holds
// nothing, and returns nil, if the timeline has that set already. With no set in the input
// it takes the timeline up as it stands.
func (c *Catalog) ClaimChange(ctx context.Context, driver Driver, in schemas.ChangeMembershipInput) ([]schemas.NodeID, error) {
	sets, err := c.claimBatch(ctx, driver, func(tx pgx.Tx) ([]plan, error) { return planChange(ctx, tx, in) })
	if err != nil || len(sets) == 0 {
		return nil, err
	}
	return sets[0], nil
}

// CheckChange is the check for ClaimChange.
func (c *Catalog) CheckChange(ctx context.Context, in schemas.ChangeMembershipInput) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		plans, err := planChange(ctx, tx, in)
		if err != nil || len(plans) == 0 || slices.Equal(plans[0].desired, sortedSet(in.Safekeepers)) {
			return err
		}
		return schemas.Errorf(schemas.CodeConflict, "%s/%s is in the middle of a change to the safekeepers %s, which the controller is finishing: try again after that",
			in.Tenant, in.Branch, enumerate(plans[0].desired))
	})
}

func planChange(ctx context.Context, tx pgx.Tx, in schemas.ChangeMembershipInput) ([]plan, error) {
	tenant, timeline, err := lockReadyTimeline(ctx, tx, in.Tenant, in.Branch)
	if err != nil {
		return nil, err
	}
	if err := refuseChanges(ctx, tx, tenant, &timeline); err != nil {
		return nil, err
	}
	// A change may have ended between the two reads above.
	if timeline, err = findTimeline(ctx, tx, tenant, in.Branch); err != nil {
		return nil, err
	}
	present, desired := timeline.Configuration, sortedSet(in.Safekeepers)
	switch {
	case present.NewMembers != nil || len(desired) == 0:
		return []plan{resume(timeline)}, nil
	case slices.Equal(desired, sortedSet(present.Members)):
		return nil, nil
	}
	f, err := shareFleet(ctx, tx)
	if err != nil {
		return nil, err
	}
	return []plan{{timeline: timeline, desired: desired, stage: StageClaimed}}, cmp.Or(f.admit(desired, notDecommissioned), f.admitChange(present.Members, desired))
}

// notDecommissioned is the rule for each node that a user names, even if it is a member.
func notDecommissioned(node schemas.Safekeeper) error {
	if node.Status != schemas.SafekeeperDecommissioned {
		return nil
	}
	return inService(node)
}
