package workflows

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// changeStep is a step of a change, with the stage that it takes a timeline to.
type changeStep struct {
	step
	stage catalog.Stage
}

// A change by joint consensus. The claim reads the configuration. Commits depend on the new
// set only from the fence on, so the slow copy comes before it.
var (
	claimChange = step{name: "Read the configuration, and claim the branch", activity: do.ClaimChange}
	towardsNew  = []changeStep{
		{step{name: "Ping the new set", activity: do.PingNewSet, attempts: 6}, catalog.StagePinged},
		{step{name: "Copy the log ahead", activity: do.CopyAhead, deadline: time.Hour, attempts: 60}, catalog.StageCopied},
		{step{name: "Store the joint configuration", activity: do.StoreJoint}, catalog.StageJoint},
		{step{name: "Tell the endpoint of both sets", activity: do.TellEndpoints}, catalog.StageAnnounced},
		{step{name: "The old set turns joint, and gives the sync position", activity: do.FenceOldSet}, catalog.StageFenced},
		{step{name: "The new set pulls the timeline", activity: do.PullTimelines, deadline: 20 * time.Minute, attempts: 30}, catalog.StagePulled},
		{step{name: "The new set bumps its term", activity: do.BumpTerms}, catalog.StageBumped},
		{step{name: "The new set reaches the sync position", activity: do.AwaitSync, deadline: 10 * time.Minute, attempts: 30}, catalog.StageSynced},
		{step{name: "Store the new configuration", activity: do.StoreFinal}, catalog.StageFinal}, // The point of no return.
	}
	returnToOld = step{name: "Undo: Return to the old set", activity: do.TurnBack}

	// These follow either ending.
	deliverFinal = step{name: "Deliver the configuration to its members", activity: do.DeliverFinal}
	reroute      = step{name: "Tell the endpoint and the pageservers", activity: do.Reroute}
	tidyCopies   = step{name: "Exclude the former members, and release the claim", activity: do.Tidy, deadline: 2 * time.Hour}
)

// ChangeMembership gives a branch other safekeepers while it commits. Its input is a
// schemas.ChangeMembershipInput.
func ChangeMembership(ctx workflow.Context, input json.RawMessage) error {
	in, err := changeMembershipForm.read(input)
	if err != nil {
		return err
	}
	b := newBatch(ctx, 0)
	var desired []schemas.NodeID
	if err := b.claim(claimChange, &desired, in); err != nil || desired == nil {
		return err
	}
	if err := b.changeOne(); err != nil {
		return err
	}
	if !slices.Equal(desired, in.Safekeepers) {
		return fail(schemas.CodeConflict, "%s/%s was in the middle of a change to the safekeepers %v, which has now been finished instead: ask again", in.Tenant, in.Branch, desired)
	}
	return nil
}

var changeMembershipForm = form[schemas.ChangeMembershipInput]{
	example: `{"tenant": "shop", "branch": "main", "safekeepers": [1, 2, 4]}`,
	check: func(in *schemas.ChangeMembershipInput) error {
		slices.Sort(in.Safekeepers)
		return cmp.Or(requireTenant(in.Tenant), required("branch", in.Branch, "the branch's name or id"), schemas.CheckSafekeeperSet(in.Safekeepers))
	},
}

// batch is timelines that take each step of a change together.
type batch struct {
	*operation
	setback error // Why the first of them was turned back.
}

func newBatch(ctx workflow.Context, number int) *batch {
	id := fmt.Sprint(workflow.GetInfo(ctx).WorkflowExecution.RunID, "-", number)
	return &batch{operation: &operation{ctx: ctx, claimID: catalog.ClaimID(id)}}
}

// firstRun stands for a run and all that continue it.
func firstRun(ctx workflow.Context) string {
	info := workflow.GetInfo(ctx)
	return cmp.Or(info.FirstRunID, info.WorkflowExecution.RunID)
}

// claim is not cut short by a cancel, so that the run knows what it has to undo.
func (b *batch) claim(s step, result any, args ...any) error {
	ctx, _ := workflow.NewDisconnectedContext(b.ctx)
	return b.execute(ctx, s, result, append([]any{activities.Batch{ID: b.claimID, Run: firstRun(ctx)}}, args...)...)
}

// change takes the batch through the steps. A timeline that fails one is turned back, and
// the others go on. It fails only if some are left for the controller to finish.
func (b *batch) change() (tally catalog.Tally, err error) {
	lasting, _ := workflow.NewDisconnectedContext(b.ctx)
	for _, s := range towardsNew {
		failure := b.run(s.step)
		if failure == nil {
			continue
		}
		b.setback = cmp.Or(b.setback, failure)
		if b.ctx.Err() != nil {
			s.stage = catalog.StageFinal
		}
		if err := b.execute(lasting, returnToOld, &tally, b.claimID, s.stage, message(failure)); err != nil {
			return tally, unsettled(failure, err)
		}
		if tally.Held == 0 {
			return tally, nil
		}
		if tally.Moved == 0 || s.stage == catalog.StageFinal {
			break
		}
	}
	// A timeline that is stuck at one of these must not keep the others from the next.
	err = cmp.Or(b.execute(lasting, deliverFinal, nil, b.claimID), b.execute(lasting, reroute, nil, b.claimID), b.execute(lasting, tidyCopies, &tally, b.claimID))
	if err != nil {
		return tally, unsettled(b.setback, err)
	}
	return tally, nil
}

// changeOne is change for a batch of one timeline, whose fate is the run's.
func (b *batch) changeOne() error {
	tally, err := b.change()
	if err != nil || tally.Failed == 0 {
		return err
	}
	return cmp.Or(b.ctx.Err(), b.setback, fail(schemas.CodeConflict, "%s", tally.Failure))
}
