package operations

import (
	"context"
	"fmt"
	"strings"

	"github.com/pgvarve/varve/schemas"
)

// Outline returns an operation without its steps.
func (t *Temporal) Outline(ctx context.Context, id schemas.OperationID) (schemas.Operation, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	described, err := t.client.DescribeWorkflowExecution(ctx, string(id), "")
	if err != nil {
		return schemas.Operation{}, t.explain(err, id)
	}
	return t.outline(described.GetWorkflowExecutionInfo()), nil
}

// SetPaused asks an operation to hold at its next safe point, or to go on. Its status
// follows once it has done so.
func (t *Temporal) SetPaused(ctx context.Context, id schemas.OperationID, paused bool) (schemas.Started, error) {
	verb := "resume"
	if paused {
		verb = "pause"
	}
	op, err := t.Outline(ctx, id)
	switch {
	case err != nil:
		return schemas.Started{}, err
	case op.Status.Ended():
		return schemas.Started{}, schemas.Errorf(schemas.CodeConflict, "cannot %s operation %s, whose status is %s: see `varve op show %[2]s`", verb, id, op.Status)
	case !op.Type.Pausable():
		return schemas.Started{}, schemas.Errorf(schemas.CodeConflict,
			"cannot %s operation %s: %s has no point at which it can safely wait (these have: %s); wait for it, or cancel it", verb, id, op.Type, pausable())
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if err = t.client.SignalWorkflow(ctx, string(id), "", schemas.SignalPause, paused); isNotFound(err) {
		return schemas.Started{}, schemas.Errorf(schemas.CodeConflict, "cannot %s operation %s, which has just ended: see `varve op show %[2]s`", verb, id)
	}
	return schemas.Started{ID: id, URL: op.URL}, t.explain(err, id)
}

func pausable() string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(schemas.PausableWorkflows()), "[]"), " ", ", ")
}
