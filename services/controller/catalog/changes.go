package catalog

import (
	"context"
	"encoding/json"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// Stage is the last step that a change of one timeline's safekeepers has passed.
type Stage string

// The stages, in order. A change that is turned back skips to StageFinal.
const (
	StageClaimed   Stage = "claimed"
	StagePinged    Stage = "pinged"
	StageCopied    Stage = "copied"
	StageJoint     Stage = "joint"
	StageAnnounced Stage = "announced"
	StageFenced    Stage = "fenced"
	StagePulled    Stage = "pulled"
	StageBumped    Stage = "bumped"
	StageSynced    Stage = "synced"
	StageFinal     Stage = "final" // Past the point of no return.
	StageDelivered Stage = "delivered"
	StageRerouted  Stage = "rerouted"
	StageTidied    Stage = "tidied" // The timeline is released.
)

var stages = []Stage{
	StageClaimed, StagePinged, StageCopied, StageJoint, StageAnnounced, StageFenced, StagePulled, StageBumped, StageSynced,
	StageFinal, StageDelivered, StageRerouted, StageTidied,
}

// Driver is the workflow that changes a batch of timelines.
type Driver struct {
	Holder        // Its ID names the batch.
	Run    string // The workflow's first run, which stands for those that continue it.
}

// Change is one timeline of a batch.
type Change struct {
	Ref           schemas.TimelineRef
	Name          string // TENANT/BRANCH.
	Configuration schemas.Configuration
	Desired       []schemas.NodeID
	Sync          json.RawMessage // Set from StageFenced on.
	Agent         schemas.NodeID  // Zero unless an endpoint should run.
}

// Changes returns the timelines of a batch that are at a stage.
func (c *Catalog) Changes(ctx context.Context, id ClaimID, stage Stage) ([]Change, error) {
	scan := func(row pgx.CollectableRow) (ch Change, err error) {
		conf := &ch.Configuration
		err = row.Scan(&ch.Ref.Tenant, &ch.Ref.Timeline, &ch.Name, &conf.Generation, &conf.Members, &conf.NewMembers, &ch.Desired, &ch.Sync, &ch.Agent)
		return ch, err
	}
	return collect(ctx, c.pool, scan, `
		SELECT l.tenant_id, l.id, t.name || '/' || l.name, l.generation, l.sk_set, l.new_sk_set, c.desired, c.sync,
		       CASE WHEN e.running THEN l.compute_node ELSE 0 END
		FROM membership_changes c
		JOIN timelines l ON (l.tenant_id, l.id) = (c.tenant_id, c.timeline_id)
		JOIN tenants t ON t.id = l.tenant_id
		LEFT JOIN endpoints e ON (e.tenant_id, e.timeline_id) = (c.tenant_id, c.timeline_id)
		WHERE c.claim = $1 AND c.stage = $2 AND c.released_at IS NULL ORDER BY l.tenant_id, l.id`, id, stage)
}

// withBatch runs change while no other hand moves the batch's timelines.
func (c *Catalog) withBatch(ctx context.Context, id ClaimID, change func(pgx.Tx) error) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		if err := lockBatch(ctx, tx, id); err != nil {
			return err
		}
		return change(tx)
	})
}

func lockBatch(ctx context.Context, tx pgx.Tx, id ClaimID) error {
	_, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtextextended($1, 0))`, storable(string(id)))
	return err
}

// Advance records that changes have passed a step. One that has been turned back since it
// was read is no longer at from, and stays where it is.
func (c *Catalog) Advance(ctx context.Context, id ClaimID, from, to Stage, passed []Change) error {
	return c.withBatch(ctx, id, func(tx pgx.Tx) error {
		var batch pgx.Batch
		for _, ch := range passed {
			batch.Queue(`
				UPDATE membership_changes SET stage = $5, sync = $6, released_at = CASE WHEN $7 THEN now() END
				WHERE (claim, tenant_id, timeline_id, stage) = ($1, $2, $3, $4) AND released_at IS NULL`,
				id, ch.Ref.Tenant, ch.Ref.Timeline, from, to, ch.Sync, to == StageTidied)
		}
		return tx.SendBatch(ctx, &batch).Close()
	})
}

// Tally is how the changes of a batch stand. One that has not failed counts as moved.
type Tally struct {
	Moved   int    `json:"moved"`
	Failed  int    `json:"failed"`
	Failure string `json:"failure,omitempty"` // Of one of them.
	Held    int    `json:"held,omitempty"`    // Of all these, how many have steps left.
}

// Tally counts a batch's changes.
func (c *Catalog) Tally(ctx context.Context, id ClaimID) (t Tally, err error) {
	err = c.pool.QueryRow(ctx, `
		SELECT count(*) FILTER (WHERE failure IS NULL), count(failure), coalesce(min(failure), ''), count(*) - count(released_at)
		FROM membership_changes WHERE claim = $1`, id).Scan(&t.Moved, &t.Failed, &t.Failure, &t.Held)
	return t, explain(err)
}

const selectDrivers = `SELECT DISTINCT claim, workflow_id, workflow, run_id FROM membership_changes WHERE released_at IS NULL `

func scanDriver(row pgx.CollectableRow) (d Driver, err error) {
	err = row.Scan(&d.ID, &d.Operation, &d.Workflow, &d.Run)
	return d, err
}

// Drivers returns the batches that have not been released. For each whose run has
// ended, the controller starts schemas.WorkflowFinishPending.
func (c *Catalog) Drivers(ctx context.Context) ([]Driver, error) {
	return collect(ctx, c.pool, scanDriver, selectDrivers)
}

// AbandonedJoints returns some of the timelines that are joint, though nothing holds them.
func (c *Catalog) AbandonedJoints(ctx context.Context) ([]schemas.TimelineRef, error) {
	return collect(ctx, c.pool, pgx.RowToStructByPos[schemas.TimelineRef], `
		SELECT tenant_id, id FROM timelines l WHERE new_sk_set IS NOT NULL AND state = 'ready' AND NOT `+beingChanged+`
		ORDER BY random() LIMIT $1`, maxPending)
}

// beingChanged is a condition on a timeline l.
const beingChanged = `EXISTS (SELECT FROM membership_changes c WHERE (c.tenant_id, c.timeline_id) = (l.tenant_id, l.id) AND c.released_at IS NULL)`

// refuseChanges fails if the safekeepers of a timeline are being changed or, for nil,
// those of any of the tenant's. The caller holds the tenant's lock.
func refuseChanges(ctx context.Context, tx pgx.Tx, tenant Tenant, timeline *Timeline) error {
	subject, only := "tenant "+tenant.Name, (*schemas.TimelineID)(nil)
	if timeline != nil {
		subject, only = "branch "+tenant.Name+"/"+timeline.Name, &timeline.Ref.Timeline
	}
	rivals, err := collect(ctx, tx, scanDriver, selectDrivers+`AND tenant_id = $1 AND ($2::uuid IS NULL OR timeline_id = $2) LIMIT 1`, tenant.ID, only)
	if err != nil || len(rivals) == 0 {
		return err
	}
	return schemas.Errorf(schemas.CodeConflict, "%s is busy with %s, operation %s, which changes its safekeepers: wait for it with `varve op wait %[3]s`, or cancel it",
		subject, rivals[0].Workflow, rivals[0].Operation)
}

// Membership returns a timeline's configuration, and the change of it that is under way.
func (c *Catalog) Membership(ctx context.Context, timeline Timeline) (m schemas.Membership, err error) {
	m = schemas.Membership{
		TenantID: timeline.Ref.Tenant, TimelineID: timeline.Ref.Timeline, NotifiedGeneration: timeline.Notified,
		Members: timeline.Configuration.Members, NewMembers: timeline.Configuration.NewMembers,
	}
	scan := func(row pgx.CollectableRow) (pending schemas.MigrationStarted, err error) {
		pending.TimelineRef = timeline.Ref
		err = row.Scan(&pending.ID, &pending.DesiredSet)
		return pending, err
	}
	pending, err := collect(ctx, c.pool, scan, `
		SELECT workflow_id, desired FROM membership_changes
		WHERE tenant_id = $1 AND timeline_id = $2 AND released_at IS NULL AND failure IS NULL`, m.TenantID, m.TimelineID)
	if len(pending) > 0 {
		m.Migration = &pending[0]
	}
	return m, err
}
