package workflows

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
)

const (
	// movesInFlight is one job's share of the cluster's limit. More would crowd the targets.
	movesInFlight = 32
	// maxWaits is how many seconds a job waits for secondaries to warm up, and for other moves to end.
	maxWaits = 30
)

var (
	planMoves = step{name: "Choose what moves next", activity: do.PlanMoves, deadline: 5 * time.Minute}
	stopJob   = step{name: "Undo: Release the claim, and restore the policy", activity: do.StopJob}
)

// job is a workflow's hold in the catalog, which outlasts its runs. If the workflow is
// terminated, the controller stops the job.
type job struct {
	Job schemas.JobID `json:"job"`
}

// hold runs work under the job, which the first run begins. Unless work continues as new,
// the job then ends: with the step last, or else it is stopped.
func (j *job) hold(ctx workflow.Context, first step, node schemas.NodeID, last step, work func(*operation) error) error {
	steady, _ := workflow.NewDisconnectedContext(ctx)
	op := begin(ctx)
	if j.Job == 0 {
		if err := op.execute(steady, first, &j.Job, node); err != nil {
			return err
		}
	}
	err := work(op)
	if workflow.IsContinueAsNewError(err) {
		return err
	}
	if err = cmp.Or(ctx.Err(), err); err == nil {
		if err = op.execute(steady, last, nil, j.Job); err == nil {
			return nil
		}
	}
	if stopErr := op.execute(steady, stopJob, nil, j.Job); stopErr != nil {
		return unsettled(err, stopErr)
	}
	return cmp.Or(ctx.Err(), err)
}

// continueJob continues as new, unless that would lose a cancel or a pause.
func continueJob(ctx workflow.Context, input json.RawMessage, sofar any) error {
	if err := holdIfPaused(ctx); err != nil {
		return err
	}
	return workflow.NewContinueAsNewError(ctx, workflow.GetInfo(ctx).WorkflowType.Name, input, sofar)
}

// MoveTour is how far a Drain, a Fill or a Rebalance has come. It is the second argument of
// a run that continues another.
type MoveTour struct {
	job
	Report    schemas.MoveReport `json:"report"`
	Fruitless int                `json:"fruitless,omitempty"` // Rounds in a row that moved nothing.
	Waits     int                `json:"waits,omitempty"`
}

// moveAll plans and moves, round after round, until nothing is left that can move.
func (t *MoveTour) moveAll(op *operation, input json.RawMessage, automatic bool) error {
	for tried := 0; tried < activities.MovesPerRound; {
		var plan activities.Moves
		if err := holdIfPaused(op.ctx); err != nil {
			return err
		}
		if err := op.take(planMoves, &plan, t.Job, automatic); err != nil {
			return err
		}
		t.Report.Left = plan.Planned + plan.Skipped
		before := t.Report.Moved
		showProgress(op.ctx, before, before+plan.Planned, "partitions")
		switch {
		case len(plan.Next) > 0 && t.Fruitless < maxFruitless:
			t.relocateAll(op.ctx, plan.Next, before+plan.Planned)
			if tried += len(plan.Next); t.Report.Moved > before {
				t.Fruitless = 0
				continue
			}
			t.Fruitless++
		case plan.Waiting && t.Waits < maxWaits:
			t.Waits++
		default:
			return nil
		}
		if err := workflow.Sleep(op.ctx, time.Second); err != nil {
			return err
		}
	}
	return continueJob(op.ctx, input, t)
}

// relocateAll keeps movesInFlight running. It starts no more once a pause is asked for, or
// one is refused as stale: then the job has ended, or the plan is out of date.
func (t *MoveTour) relocateAll(ctx workflow.Context, moves []schemas.RelocateInput, total int) {
	running, stale := 0, false
	ends, pauses := workflow.NewSelector(ctx), workflow.GetSignalChannel(ctx, schemas.SignalPause)
	for {
		for ; len(moves) > 0 && running < movesInFlight && !stale && ctx.Err() == nil && pauses.Len() == 0; moves = moves[1:] {
			move, child := moves[0], startChild(ctx, schemas.WorkflowRelocate, moves[0])
			running++
			ends.AddFuture(child, func(workflow.Future) {
				running--
				err := childOutcome(ctx, child)
				if err == nil {
					t.Report.Moved++
					showProgress(ctx, t.Report.Moved, total, "partitions")
					return
				}
				t.Report.Failure = fmt.Sprintf("partition %d of %s: %s", move.Partition, move.Tenant, message(err))
				stale = stale || hasCode(err, schemas.CodeStale)
			})
		}
		if running == 0 {
			return
		}
		ends.Select(ctx)
	}
}

func hasCode(err error, code schemas.Code) bool {
	var failure *temporal.ApplicationError
	return errors.As(err, &failure) && failure.Type() == string(code)
}
