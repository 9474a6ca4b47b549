package workflows

import (
	"encoding/json"
	"errors"
	"time"

	"go.temporal.io/api/enums/v1"
	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
)

// maxFruitless is how many rounds in a row may move nothing. A few can lose races.
const maxFruitless = 3

var planEvacuation = step{name: "Choose what moves next", activity: do.PlanEvacuation, deadline: 24 * time.Hour}

// evacuate returns once a pageserver that is being decommissioned holds nothing. However
// much that was, it adds only a few events to the caller's history.
func evacuate(ctx workflow.Context, in schemas.EvacuateInput) error {
	return childOutcome(ctx, startChild(ctx, schemas.WorkflowEvacuate, in))
}

// Evacuate relocates a pageserver's partitions while it answers, fails them over while it
// does not, and then replaces its secondaries. Its input is a schemas.EvacuateInput.
func Evacuate(ctx workflow.Context, input json.RawMessage) error {
	in, err := evacuateForm.read(input)
	if err != nil {
		return err
	}
	op := begin(ctx)
	for rounds, fruitless := 0, 0; rounds < roundsPerRun || fruitless > 0; rounds++ {
		var plan activities.Evacuation
		if err := op.take(planEvacuation, &plan, in); err != nil {
			return err
		}
		switch {
		case plan.FailOver:
			if err := op.take(attachElsewhere, nil, schemas.FailoverInput{Node: in.Node, Force: in.Force}, false); err != nil {
				return err
			}
			fruitless = 0
		case len(plan.Moves) == 0:
			return tidyAfter(op, in.Node)
		default:
			if err := relocateSome(ctx, plan.Moves); err == nil {
				fruitless = 0
			} else if fruitless++; fruitless == maxFruitless && ctx.Err() == nil {
				return fail(schemas.CodeUnavailable, "cannot relocate from pageserver %d (%s): mend that, or use `varve pageserver failover %d --force`",
					in.Node, message(err), in.Node)
			}
		}
	}
	return continueWith(ctx, schemas.WorkflowEvacuate, in)
}

// relocateSome runs moves side by side, and fails only if all of them do.
func relocateSome(ctx workflow.Context, moves []schemas.RelocateInput) (failure error) {
	var children []workflow.ChildWorkflowFuture
	for _, move := range moves {
		children = append(children, startChild(ctx, schemas.WorkflowRelocate, move))
	}
	for i, child := range children {
		if err := childOutcome(ctx, child); i == 0 || err == nil {
			failure = err
		}
	}
	return failure
}

// startChild starts a workflow that is cancelled with its parent, and is given time to undo.
func startChild(ctx workflow.Context, name schemas.WorkflowName, input any) workflow.ChildWorkflowFuture {
	options := workflow.ChildWorkflowOptions{
		WaitForCancellation: true, ParentClosePolicy: enums.PARENT_CLOSE_POLICY_REQUEST_CANCEL,
		WorkflowTaskTimeout: workflow.GetInfo(ctx).WorkflowTaskTimeout,
	}
	return workflow.ExecuteChildWorkflow(workflow.WithChildOptions(ctx, options), string(name), input)
}

// childOutcome returns the child's own error. Its cancel is the parent's only if the parent had one.
func childOutcome(ctx workflow.Context, child workflow.ChildWorkflowFuture) error {
	err := child.Get(ctx, nil)
	var cause *temporal.ApplicationError
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.As(err, &cause):
		return cause
	}
	return fail(schemas.CodeUnavailable, "a child operation has ended early (%s): see `varve op list`, and try again", message(err))
}

var evacuateForm = form[schemas.EvacuateInput]{
	example: `{"node": 1}`,
	check:   func(in *schemas.EvacuateInput) error { return requirePageserver(in.Node) },
}
