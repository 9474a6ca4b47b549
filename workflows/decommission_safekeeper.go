package workflows

import (
	"cmp"
	"encoding/json"
	"math"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

var (
	beginDeparture    = step{name: "Give the safekeeper nothing new", activity: do.BeginDeparture}
	completeDeparture = step{name: "Retire its id", activity: do.CompleteDeparture}
	callOffDeparture  = step{name: "Undo: Put the safekeeper back in service", activity: do.CallOffDeparture}
)

// DecommissionSafekeeper moves every timeline off a safekeeper, live or dead, and retires
// its id, which is the point of no return. Its input is a schemas.DecommissionSafekeeperInput.
func DecommissionSafekeeper(ctx workflow.Context, input json.RawMessage, sofar catalog.Tally) (catalog.Tally, error) {
	in, err := decommissionSafekeeperForm.read(input)
	if err != nil {
		return sofar, err
	}
	op, run := begin(ctx), firstRun(ctx)
	if err = op.take(beginDeparture, nil, in.Node, run); err == nil {
		sofar, err = migrate(ctx, input, catalog.Selection{From: in.Node}, math.MaxInt, sofar)
	}
	if err == nil {
		err = op.take(completeDeparture, nil, in.Node, run)
	}
	if err == nil || workflow.IsContinueAsNewError(err) {
		return sofar, err
	}
	lasting, _ := workflow.NewDisconnectedContext(ctx)
	var retired bool
	if undoErr := op.execute(lasting, callOffDeparture, &retired, in.Node, run); retired && undoErr == nil {
		return sofar, nil
	}
	return sofar, cmp.Or(ctx.Err(), err) // If the undo has failed, the controller repeats it.
}

var decommissionSafekeeperForm = form[schemas.DecommissionSafekeeperInput]{
	example: `{"node": 3}`,
	check: func(in *schemas.DecommissionSafekeeperInput) error {
		if in.Node == 0 {
			return schemas.Errorf(schemas.CodeInvalid, "\"node\" is missing: give a safekeeper's number, as `varve safekeeper list` shows")
		}
		return nil
	},
}
