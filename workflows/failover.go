package workflows

import (
	"encoding/json"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
)

// roundsPerRun keeps a history short: after so many, a workflow continues as new.
const roundsPerRun = 50

var (
	// Its deadline is how long a run waits for a pageserver to go to.
	attachElsewhere    = step{name: "Attach partitions elsewhere, and switch their endpoints", activity: do.AttachElsewhere, deadline: 24 * time.Hour}
	awaitLoads         = step{name: "Check that they are loaded", activity: do.AwaitLoads, deadline: 10 * time.Minute}
	replaceSecondaries = step{name: "Replace the secondaries", activity: do.ReplaceSecondaries, deadline: 10 * time.Minute}
)

// Failover takes its partitions from a pageserver that does not answer. Its input is a
// schemas.FailoverInput.
//
// It claims nothing. Each partition has its own point of no return: the catalog transaction
// that moves it. A cancel leaves the others where they are, and the controller tells the
// nodes whatever a run did not.
func Failover(ctx workflow.Context, input json.RawMessage) error {
	in, err := failoverForm.read(input)
	if err != nil {
		return err
	}
	op := begin(ctx)
	isFirst := workflow.GetInfo(ctx).ContinuedExecutionRunID == ""
	for range roundsPerRun {
		var round activities.Round
		if err := op.take(attachElsewhere, &round, in, isFirst); err != nil {
			return err
		}
		if isFirst = false; !round.More {
			return tidyAfter(op, in.Node)
		}
	}
	return continueWith(ctx, schemas.WorkflowFailover, in)
}

func tidyAfter(op *operation, node schemas.NodeID) error {
	if err := op.take(awaitLoads, nil, node); err != nil {
		return err
	}
	return op.take(replaceSecondaries, nil, node)
}

// continueWith continues as new, unless that would lose a cancel.
func continueWith(ctx workflow.Context, name schemas.WorkflowName, input any) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return workflow.NewContinueAsNewError(ctx, string(name), input)
}

var failoverForm = form[schemas.FailoverInput]{
	example: `{"node": 1}`,
	check:   func(in *schemas.FailoverInput) error { return requirePageserver(in.Node) },
}

func requirePageserver(node schemas.NodeID) error {
	if node == 0 {
		return schemas.Errorf(schemas.CodeInvalid, "\"node\" is missing: give a pageserver's number, from 1, as `varve pageserver list` shows")
	}
	return nil
}
