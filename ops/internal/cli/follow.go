package cli

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/rest"
)

const (
	progressInterval = 500 * time.Millisecond
	// outageLimit is how long a wait outlasts a controller or a Temporal that is down.
	outageLimit = 2 * time.Minute
	// stepsShown bounds the running steps that have a row of their own.
	stepsShown = 4
)

// follow reports each step until the operation ends.
func follow(ctx context.Context, api *controller.Client, id schemas.OperationID) (op schemas.Operation, err error) {
	n := narrator{display: newDisplay()}
	defer n.close()
	for op.Status = schemas.StatusRunning; !op.Status.Ended(); {
		patience, cancel := context.WithTimeout(ctx, outageLimit)
		err = rest.Retry(patience, func() (err error) {
			op, err = api.Operation(patience, id, progressInterval)
			return err
		})
		cancel()
		if ctx.Err() != nil || schemas.Retryable(err) {
			return op, fmt.Errorf("stopped waiting, but the operation goes on: see `varve op show %s` (%w)", id, err)
		}
		if err != nil {
			return op, err
		}
		n.tell(op)
	}
	return op, nil
}

// narrator shows what has changed in an operation since it last looked.
type narrator struct {
	display
	last schemas.Operation
}

func (n *narrator) tell(op schemas.Operation) {
	if !op.StartedAt.Equal(n.last.StartedAt) {
		n.last.Steps = nil // It has continued as a new run.
	}
	for i, step := range op.Steps {
		before := schemas.Step{Status: schemas.StatusRunning}
		if i < len(n.last.Steps) {
			before = n.last.Steps[i]
		} else {
			n.began(oneLine(step.Name))
		}
		switch {
		case step.Status.Ended() && !before.Status.Ended():
			n.ended(oneLine(step.Name), step.Status)
		case !step.Status.Ended() && step.Error != "" && step.Error != before.Error:
			n.say("  trying again: " + oneLine(step.Error))
		}
	}
	if op.Waiting != "" && op.Waiting != n.last.Waiting {
		n.say("Waiting for " + oneLine(op.Waiting))
	}
	if op.Status == schemas.StatusPaused && n.last.Status != op.Status {
		n.say(fmt.Sprintf("Paused, until `varve op resume %s`", oneLine(string(op.ID))))
	}
	if !op.Status.Ended() && op.Error != "" && op.Error != n.last.Error {
		n.say("It is stuck, and Temporal keeps trying: " + oneLine(op.Error))
	}
	n.show(gaugesOf(op)...)
	n.last = op
}

// gaugesOf returns the running steps, and below them the operation as a whole.
func gaugesOf(op schemas.Operation) (gauges []gauge) {
	for _, step := range op.Steps {
		if !step.Status.Ended() {
			gauges = append(gauges, gauge{oneLine(step.Name), step.Progress})
		}
	}
	if more := len(gauges) - stepsShown; more > 1 {
		gauges = append(gauges[:stepsShown], gauge{name: fmt.Sprintf("and %d more", more)})
	}
	if op.Progress != nil || len(gauges) == 0 {
		gauges = append(gauges, gauge{summaryOf(op), op.Progress})
	}
	return gauges
}

func summaryOf(op schemas.Operation) string { return oneLine(cmp.Or(op.Summary, string(op.Type))) }
