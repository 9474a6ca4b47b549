// Package workflows holds Varve's procedures, one in each file.
//
// Each checks its input, claims its resource in the catalog, and has one point of no
// return. A failure or a cancel before that point is undone; after it, the procedure
// finishes. The catalog says which side it is on, for a step's reply can be lost.
package workflows

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// operation is one run of a procedure.
type operation struct {
	ctx      workflow.Context
	claimID  catalog.ClaimID // Empty until the claim is made.
	undo     []step          // Oldest first.
	rest     []step          // What follows the point of no return.
	decided  bool
	patience time.Duration // If set, it replaces each step's deadline.
}

func begin(ctx workflow.Context) *operation { return &operation{ctx: ctx} }

// claim is not cut short by a cancel, so that the run knows what it has to undo. If a
// claim lands after the run has given up on it, the controller settles it.
func (op *operation) claim(s step, input any) error {
	ctx, _ := workflow.NewDisconnectedContext(op.ctx)
	return op.execute(ctx, s, &op.claimID, input)
}

// onAbort registers undo steps. They come before the step that they undo, which may
// take effect without saying so.
func (op *operation) onAbort(undo ...step) { op.undo = append(op.undo, undo...) }

// run takes steps in order, and stops at the first that fails.
func (op *operation) run(steps ...step) error {
	for _, s := range steps {
		if err := op.runWith(s); err != nil {
			return err
		}
	}
	return nil
}

// runWith takes a step that needs more than the claim.
func (op *operation) runWith(s step, args ...any) error {
	return op.take(s, nil, append([]any{op.claimID}, args...)...)
}

// take takes a step with exactly these arguments, unless the run has been cancelled.
func (op *operation) take(s step, result any, args ...any) error {
	if err := op.ctx.Err(); err != nil {
		return err
	}
	return op.execute(op.ctx, s, result, args...)
}

// decide takes the step that is the point of no return. The rest are left to finish.
func (op *operation) decide(s step, rest ...step) error {
	op.rest = rest
	err := op.run(s)
	op.decided = err == nil
	return err
}

// finish ends the run: with the steps after the point of no return, or else with the
// undo steps, newest first. If they fail, the claim stays for the controller to settle.
func (op *operation) finish(err *error) {
	if op.claimID == "" || *err == nil && !op.decided { // The latter is a panic, or an eviction from the cache.
		return
	}
	cancelled := op.ctx.Err()
	op.ctx, _ = workflow.NewDisconnectedContext(op.ctx)
	var endErr error
	if !op.decided {
		endErr = op.turnBack()
	}
	if op.decided {
		*err, endErr = nil, op.run(op.rest...)
	}
	switch {
	case endErr != nil:
		*err = unsettled(*err, endErr)
	case cancelled != nil && !op.decided:
		*err = cancelled
	}
}

// turnBack undoes the work, unless the catalog says that it was decided after all.
func (op *operation) turnBack() error {
	standing, err := op.abort()
	if err != nil {
		return err
	}
	switch standing.Phase {
	case catalog.Undoing:
		return op.runUndo()
	case catalog.Finished:
		op.decided, op.rest = true, nil
	case catalog.Decided:
		op.decided = true
	}
	return nil
}

func (op *operation) abort() (standing activities.Standing, err error) {
	err = op.execute(op.ctx, abort, &standing, op.claimID)
	return standing, err
}

func (op *operation) runUndo() error {
	for _, s := range slices.Backward(op.undo) {
		if err := op.run(s.asUndo()); err != nil {
			return err
		}
	}
	return op.run(release.asUndo())
}

func (op *operation) execute(ctx workflow.Context, s step, result any, args ...any) error {
	if op.patience != 0 {
		s.deadline = op.patience
	}
	err := workflow.ExecuteActivity(workflow.WithActivityOptions(ctx, s.options()), s.activity, args...).Get(ctx, result)
	if err == nil || temporal.IsCanceledError(err) {
		return err
	}
	var cause *temporal.ApplicationError
	switch {
	case !errors.As(err, &cause):
		return fail(schemas.CodeUnavailable, "the step %q did not finish in time: see `varve status`, and try again", s.name)
	case cause.NonRetryable():
		return cause
	}
	return fail(schemas.CodeUnavailable, "gave up on the step %q: %s", s.name, cause.Message())
}

// unsettled is the error of a run that could not take its last steps.
func unsettled(first, last error) error {
	const next = "the controller keeps trying"
	if first == nil {
		return fail(schemas.CodeUnavailable, "it is past its point of no return, but not finished (%s): %s", message(last), next)
	}
	return fail(schemas.CodeUnavailable, "%s; it is not yet undone (%s): %s", message(first), message(last), next)
}

func message(err error) string {
	var failure *temporal.ApplicationError
	switch {
	case temporal.IsCanceledError(err):
		return "it was cancelled"
	case errors.As(err, &failure):
		return failure.Message()
	}
	return err.Error()
}

// fail returns an error that ends a workflow for good, whatever retry policy it was started with.
func fail(code schemas.Code, format string, args ...any) error {
	return temporal.NewNonRetryableApplicationError(fmt.Sprintf(format, args...), string(code), nil)
}
