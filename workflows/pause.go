package workflows

import (
	"cmp"
	"fmt"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
)

// holdIfPaused is a point at which an operator can keep a workflow for as long as they
// like, so nothing may be stalled there. It fails only if the workflow is cancelled.
//
// A workflow that calls it belongs in schemas.PausableWorkflows. It also calls it just
// before it continues as new, which would lose a signal that has not been read.
func holdIfPaused(ctx workflow.Context) error {
	signals := workflow.GetSignalChannel(ctx, schemas.SignalPause)
	if !latestRequest(signals, false) {
		return ctx.Err()
	}
	id := workflow.GetInfo(ctx).WorkflowExecution.ID
	workflow.SetCurrentDetails(ctx, fmt.Sprintf("Paused. Run `varve op resume %s`, or send the signal %s with the input false", id, schemas.SignalPause))
	err := workflow.UpsertMemo(ctx, map[string]any{schemas.MemoPaused: "yes"})
	for paused := true; paused && err == nil; paused = latestRequest(signals, paused) {
		err = workflow.Await(ctx, func() bool { return signals.Len() > 0 })
	}
	workflow.SetCurrentDetails(ctx, "")
	return cmp.Or(err, workflow.UpsertMemo(ctx, map[string]any{schemas.MemoPaused: ""}))
}

// latestRequest reads the signals that have come. One with no input asks for a pause.
func latestRequest(signals workflow.ReceiveChannel, paused bool) bool {
	for {
		var wanted *bool
		if !signals.ReceiveAsync(&wanted) {
			return paused
		}
		paused = wanted == nil || *wanted
	}
}
