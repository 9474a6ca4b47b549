package endpoints

import (
	"context"
	"sync"

	"github.com/pgvarve/varve/schemas"
)

// turns is a lock for each timeline. A stop holds it from its look at the catalog until
// the agent has obeyed, so it cannot end an endpoint that was asked for in between.
type turns struct {
	held sync.Map // From a TimelineRef to a channel that closes when the turn ends.
}

func (t *turns) take(ctx context.Context, ref schemas.TimelineRef, do func() error) error {
	mine := make(chan struct{})
	for {
		other, busy := t.held.LoadOrStore(ref, mine)
		if !busy {
			break
		}
		select {
		case <-other.(chan struct{}):
		case <-ctx.Done():
			return schemas.Errorf(schemas.CodeUnavailable, "the endpoint is still stopping (%w): try again", ctx.Err())
		}
	}
	defer close(mine)
	defer t.held.Delete(ref)
	return do()
}
