package endpoints

import (
	"context"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// turnPause is the time between two tries for a turn that another controller has.
const turnPause = 20 * time.Millisecond

// turns is a lock for each timeline, among all controllers. A stop holds it from its look at the catalog until
// the agent has obeyed, so it cannot end an endpoint that was asked for in between.
// If a frozen controller loses its turn and does, Converge starts that endpoint again.
type turns struct {
	catalog *catalog.Catalog
	held    sync.Map // From a TimelineRef to a channel that closes when the turn ends.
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
			return errStillStopping(ctx)
		}
	}
	defer close(mine)
	defer t.held.Delete(ref)
	lock, err := t.amongControllers(ctx, ref)
	if err != nil {
		return err
	}
	defer lock.Unlock()
	return do()
}

func (t *turns) amongControllers(ctx context.Context, ref schemas.TimelineRef) (*catalog.Lock, error) {
	for {
		if lock, err := t.catalog.TryLock(ctx, "varve endpoint "+ref.String()); lock != nil || err != nil {
			return lock, err
		}
		select {
		case <-time.After(turnPause):
		case <-ctx.Done():
			return nil, errStillStopping(ctx)
		}
	}
}

func errStillStopping(ctx context.Context) error {
	return schemas.Errorf(schemas.CodeUnavailable, "the endpoint is still stopping (%w): try again", ctx.Err())
}
