package catalog

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// A timeline's configuration changes only here, by a compare-and-swap on its generation.
// What follows from a swap is recorded in its transaction: the pending pulls and exclusions,
// and the notification, which is due while the generation is above the notified one.

// swap is one timeline's compare-and-swap.
type swap struct {
	Ref      schemas.TimelineRef
	Stage    Stage
	Expected schemas.Generation
	Present  schemas.Configuration
	Desired  []schemas.NodeID
}

// swapsAt returns the timelines of a batch that are at one of the stages: all, or only one.
func swapsAt(ctx context.Context, tx pgx.Tx, id ClaimID, at []Stage, only *schemas.TimelineID) ([]swap, error) {
	scan := func(row pgx.CollectableRow) (s swap, err error) {
		err = row.Scan(&s.Ref.Tenant, &s.Ref.Timeline, &s.Stage, &s.Expected, &s.Present.Generation, &s.Present.Members, &s.Present.NewMembers, &s.Desired)
		return s, err
	}
	return collect(ctx, tx, scan, `
		SELECT l.tenant_id, l.id, c.stage, c.generation, l.generation, l.sk_set, l.new_sk_set, c.desired
		FROM membership_changes c JOIN timelines l ON (l.tenant_id, l.id) = (c.tenant_id, c.timeline_id)
		WHERE c.claim = $1 AND c.stage = ANY($2) AND c.released_at IS NULL AND ($3::uuid IS NULL OR l.id = $3)
		ORDER BY l.tenant_id, l.id FOR NO KEY UPDATE OF l`, storable(string(id)), at, only)
}

// swapAll makes the swaps of a batch in one transaction. One whose comparison fails is given up.
func swapAll(ctx context.Context, tx pgx.Tx, id ClaimID, at []Stage, only *schemas.TimelineID, queue func(*pgx.Batch, swap)) error {
	swaps, err := swapsAt(ctx, tx, id, at, only)
	if err != nil {
		return err
	}
	var batch pgx.Batch
	for _, s := range swaps {
		if s.Present.Generation == s.Expected {
			queue(&batch, s)
		} else {
			s.giveUp(&batch, id, "another change of timeline "+s.Ref.String()+" has overtaken this one: see `varve branch show`, and try again")
		}
	}
	return tx.SendBatch(ctx, &batch).Close()
}

const ofChange = ` WHERE (claim, tenant_id, timeline_id) = ($1, $2, $3)`

func (s swap) store(batch *pgx.Batch, id ClaimID, stage Stage, next schemas.Configuration) {
	batch.Queue(`UPDATE timelines SET generation = $3, sk_set = $4, new_sk_set = $5 WHERE tenant_id = $1 AND id = $2`,
		s.Ref.Tenant, s.Ref.Timeline, next.Generation, next.Members, next.NewMembers)
	batch.Queue(`UPDATE membership_changes SET generation = $4, stage = $5`+ofChange, id, s.Ref.Tenant, s.Ref.Timeline, next.Generation, stage)
}

// settle ends the change with one of its two sets. Every node of both has yet to hear which.
func (s swap) settle(batch *pgx.Batch, id ClaimID, next schemas.Configuration) {
	s.store(batch, id, StageFinal, next)
	batch.Queue(`
		INSERT INTO pending_safekeeper_ops (node, tenant_id, timeline_id, op, generation)
		SELECT DISTINCT node, $1::uuid, $2::uuid, CASE WHEN node = ANY($4) THEN 'create' ELSE 'exclude' END, $5::integer FROM unnest($3::integer[]) node
		ON CONFLICT (tenant_id, timeline_id, node) DO UPDATE SET op = excluded.op, generation = excluded.generation`,
		s.Ref.Tenant, s.Ref.Timeline, slices.Concat(s.Present.Members, s.Desired), next.Members, next.Generation)
}

func (s swap) giveUp(batch *pgx.Batch, id ClaimID, why string) {
	batch.Queue(`UPDATE membership_changes SET failure = $4, released_at = now()`+ofChange, id, s.Ref.Tenant, s.Ref.Timeline, why)
}

func (s swap) turnBack(batch *pgx.Batch, id ClaimID, why string) {
	if s.Stage == StageClaimed { // No safekeeper has been told anything.
		s.giveUp(batch, id, why)
		return
	}
	s.settle(batch, id, safekeeper.Abort(s.Present))
	batch.Queue(`UPDATE membership_changes SET failure = $4`+ofChange, id, s.Ref.Tenant, s.Ref.Timeline, why)
}

// StoreJoint gives each timeline that has been copied ahead its joint configuration.
func (c *Catalog) StoreJoint(ctx context.Context, id ClaimID) error {
	return c.withBatch(ctx, id, func(tx pgx.Tx) error {
		return swapAll(ctx, tx, id, []Stage{StageCopied}, nil, func(batch *pgx.Batch, s swap) {
			joint, err := safekeeper.Joint(s.Present, s.Desired)
			if err != nil {
				s.giveUp(batch, id, err.Error())
				return
			}
			s.store(batch, id, StageJoint, joint)
			batch.Queue(`DELETE FROM pending_safekeeper_ops WHERE tenant_id = $1 AND timeline_id = $2 AND op = 'exclude' AND node = ANY($3)`,
				s.Ref.Tenant, s.Ref.Timeline, s.Desired)
		})
	})
}

// StoreFinal is the point of no return: each timeline whose new set has caught up gets
// that set alone.
func (c *Catalog) StoreFinal(ctx context.Context, id ClaimID) error {
	return c.withBatch(ctx, id, func(tx pgx.Tx) error {
		return swapAll(ctx, tx, id, []Stage{StageSynced}, nil, func(batch *pgx.Batch, s swap) { s.settle(batch, id, safekeeper.Final(s.Present)) })
	})
}

// TurnBack gives up the changes of a batch that have not reached a stage. They return to
// their old sets, under new generations. One that is final stays.
func (c *Catalog) TurnBack(ctx context.Context, id ClaimID, before Stage, why string) error {
	return c.withBatch(ctx, id, func(tx pgx.Tx) error {
		return swapAll(ctx, tx, id, stagesBefore(before), nil, func(batch *pgx.Batch, s swap) { s.turnBack(batch, id, storable(why)) })
	})
}

func stagesBefore(stage Stage) []Stage {
	return stages[:max(0, min(slices.Index(stages, stage), slices.Index(stages, StageFinal)))]
}

// AbortChange turns one timeline's change back, whether or not its driver lives, and
// returns that driver. It holds a change that has none as orphan.
func (c *Catalog) AbortChange(ctx context.Context, tenantName, name string, orphan Driver) (driver Driver, err error) {
	err = c.transact(ctx, func(tx pgx.Tx) error {
		tenant, timeline, err := lockReadyTimeline(ctx, tx, tenantName, name)
		if err != nil {
			return err
		}
		ref := timeline.Ref
		drivers, err := collect(ctx, tx, scanDriver, selectDrivers+`AND tenant_id = $1 AND timeline_id = $2`, ref.Tenant, ref.Timeline)
		if driver = orphan; len(drivers) > 0 {
			driver = drivers[0]
		} else if err == nil && timeline.Configuration.NewMembers != nil {
			err = hold(ctx, tx, driver, []plan{resume(timeline)})
		}
		if err != nil {
			return err
		}
		if err := lockBatch(ctx, tx, driver.ID); err != nil {
			return err
		}
		turned := false
		err = swapAll(ctx, tx, driver.ID, stagesBefore(StageFinal), &ref.Timeline, func(batch *pgx.Batch, s swap) {
			s.turnBack(batch, driver.ID, "the change of "+tenant.Name+"/"+timeline.Name+" was aborted, and it keeps its safekeepers")
			turned = true
		})
		if err != nil || turned {
			return err
		}
		return schemas.Errorf(schemas.CodeConflict, "%s/%s has no change of safekeepers that can still be aborted: `varve migrate` starts another", tenant.Name, timeline.Name)
	})
	return driver, err
}
