package workflows

import (
	"encoding/json"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
)

var (
	beginDrain  = step{name: "Set the policy to Draining", activity: do.BeginJob}
	finishDrain = step{name: "Set the policy to PauseForRestart", activity: do.FinishJob}
	beginFill   = step{name: "Set the policy to Filling", activity: do.BeginJob}
	finishFill  = step{name: "Set the policy to Active", activity: do.FinishJob}

	beginRebalance  = step{name: "Claim the rebalance", activity: do.BeginJob}
	evenSecondaries = step{name: "Even out the secondaries", activity: do.EvenSecondaries, deadline: longMoveDeadline}
	finishJob       = step{name: "Release the claim", activity: do.FinishJob}
)

// Drain moves a pageserver's attachments to their warm secondaries, as far as it can. A
// cancel leaves those that have moved where they are. Its input is a schemas.NodeInput.
func Drain(ctx workflow.Context, input json.RawMessage, sofar MoveTour) (schemas.MoveReport, error) {
	return runOnNode(ctx, input, sofar, beginDrain, finishDrain)
}

// Fill promotes a pageserver's secondaries, the warmest first, until it has its share of
// the attachments. Its input is a schemas.NodeInput.
func Fill(ctx workflow.Context, input json.RawMessage, sofar MoveTour) (schemas.MoveReport, error) {
	return runOnNode(ctx, input, sofar, beginFill, finishFill)
}

func runOnNode(ctx workflow.Context, input json.RawMessage, t MoveTour, first, last step) (none schemas.MoveReport, err error) {
	in, err := nodeForm.read(input)
	if err != nil {
		return none, err
	}
	err = t.hold(ctx, first, in.Node, last, func(op *operation) error { return t.moveAll(op, input, false) })
	return t.Report, err
}

var nodeForm = form[schemas.NodeInput]{
	example: `{"node": 1}`,
	check:   func(in *schemas.NodeInput) error { return requirePageserver(in.Node) },
}

// Rebalance evens out the attachments, and then the secondaries, of the pageservers whose
// policy is Active. Its input is a schemas.RebalanceInput.
func Rebalance(ctx workflow.Context, input json.RawMessage, t MoveTour) (none schemas.MoveReport, err error) {
	in, err := rebalanceForm.read(input)
	if err != nil {
		return none, err
	}
	err = t.hold(ctx, beginRebalance, 0, finishJob, func(op *operation) error {
		if err := t.moveAll(op, input, in.Automatic); err != nil {
			return err
		}
		return op.take(evenSecondaries, &t.Report.Secondaries, t.Job, in.Automatic)
	})
	return t.Report, err
}

var rebalanceForm = form[schemas.RebalanceInput]{example: `{}`, check: func(*schemas.RebalanceInput) error { return nil }}
