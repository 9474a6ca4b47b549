package client

import (
	"context"
	"log/slog"
	"math"
	"time"

	"github.com/pgvarve/varve/schemas"
)

const (
	refreshTimeout = 2 * time.Second
	refreshPause   = 100 * time.Millisecond // The least time between two refreshes.

	// everyPartition stands for the whole route, where a refresh names a partition.
	everyPartition schemas.PartitionIndex = math.MaxUint32
)

// refresh is a question to the controller that is under way. Router.mu guards which.
type refresh struct {
	which schemas.PartitionIndex
	done  chan struct{}
}

// RefreshOneWith gives the Router a way to ask for one partition's entry, where that is
// enough. It must come before the first read.
func (r *Router) RefreshOneWith(ask func(context.Context, schemas.PartitionIndex) (schemas.TenantRoute, error)) {
	r.askOne = ask
}

// startRefresh asks for a newer route in the background, so that a controller that
// is down holds up no read. The channel is closed when that has ended. Callers that want
// different entries share one refresh of them all.
func (r *Router) startRefresh(which schemas.PartitionIndex) <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.askOne == nil {
		which = everyPartition
	}
	if f := r.refreshing; f != nil {
		if f.which != which {
			f.which = everyPartition
		}
		return f.done
	}
	f := &refresh{which: which, done: make(chan struct{})}
	if r.askAll == nil || r.life.Err() != nil {
		close(f.done)
		return f.done
	}
	r.refreshing = f
	pause := refreshPause - time.Since(r.refreshed)
	r.tasks.Go(func() {
		defer close(f.done)
		select {
		case <-time.After(pause):
		case <-r.life.Done():
		}
		r.run(f)
	})
	return f.done
}

// run asks a second time if a caller widened f meanwhile.
func (r *Router) run(f *refresh) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.life.Err() == nil {
		which := f.which
		r.mu.Unlock()
		r.ask(which)
		r.mu.Lock()
		if f.which == which {
			break
		}
	}
	r.refreshing, r.refreshed = nil, time.Now()
}

func (r *Router) ask(which schemas.PartitionIndex) {
	ctx, cancel := context.WithTimeout(r.life, refreshTimeout)
	defer cancel()
	ask := r.askAll
	if which != everyPartition {
		ask = func(ctx context.Context) (schemas.TenantRoute, error) { return r.askOne(ctx, which) }
	}
	route, err := ask(ctx)
	if err != nil {
		slog.Debug("cannot refresh a route", "tenant", r.tenant, "error", err)
		return
	}
	r.Update(route)
}

// refreshWhileStalled asks for the route again and again until stop is called, because
// the partition of a pageserver that hangs moves only once that has been noticed.
func (r *Router) refreshWhileStalled() (stop func()) {
	stopped := make(chan struct{})
	stall := time.AfterFunc(stallAfter, func() {
		for {
			r.startRefresh(everyPartition)
			select {
			case <-time.After(stallAfter / 2):
			case <-stopped:
				return
			}
		}
	})
	return func() {
		stall.Stop()
		close(stopped)
	}
}
