package partition

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
)

const (
	firstPause   = 10 * time.Millisecond
	longestPause = time.Second
	// In a long outage the pause grows further, to a tenth of its length, but not past this.
	outagePause = 10 * time.Second
	// callTimeout ends a call to a controller that hangs.
	callTimeout = 10 * time.Second
	// patience is how long work may keep failing before those who wait for it are told why.
	patience = 5 * time.Second
)

// effort retries background work, and lets callers wait for it without hanging on
// an outage: they get its cause, while the work goes on.
type effort struct {
	log *slog.Logger

	mu      sync.Mutex
	failure error
	since   time.Time
}

// retry calls try until it succeeds, fails for good, or ctx ends.
func (e *effort) retry(ctx context.Context, what string, try func() error) error {
	defer e.note(what, nil)
	began := time.Now()
	for pause := firstPause; ctx.Err() == nil; pause = min(2*pause, max(longestPause, time.Since(began)/10), outagePause) {
		err := try()
		if err == nil || !schemas.Retryable(err) {
			return err
		}
		if ctx.Err() == nil {
			e.note(what, err)
		}
		sleep(ctx, jitter(pause))
	}
	return schemas.Errorf(schemas.CodeUnavailable, "cannot %s: %w", what, context.Cause(ctx))
}

func (e *effort) note(what string, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if err == nil {
		e.failure = nil
		return
	}
	if e.failure == nil {
		e.since = time.Now()
		e.log.Warn("cannot "+what+" yet, and will keep trying", "error", err)
	}
	e.failure = schemas.Errorf(schemas.CodeUnavailable, "the pageserver cannot %s yet, and keeps trying: %w", what, err)
}

// wait returns nil once done is closed.
func (e *effort) wait(ctx context.Context, done <-chan struct{}) error {
	check := time.NewTicker(patience / 5)
	defer check.Stop()
	for {
		select {
		case <-done:
			return nil
		case <-ctx.Done():
			return schemas.Errorf(schemas.CodeUnavailable, "%w", ctx.Err())
		case <-check.C:
			if err := e.stuck(); err != nil {
				return err
			}
		}
	}
}

func (e *effort) stuck() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if time.Since(e.since) < patience {
		return nil
	}
	return e.failure
}

// outcome is the result of background work, for any number of callers to wait for.
type outcome struct {
	once sync.Once
	done chan struct{}
	err  error // Set before done is closed.
}

func newOutcome() *outcome { return &outcome{done: make(chan struct{})} }

func (o *outcome) settle(err error) {
	o.once.Do(func() {
		o.err = err
		close(o.done)
	})
}

func (o *outcome) settled() bool {
	select {
	case <-o.done:
		return true
	default:
		return false
	}
}

func (o *outcome) failed() bool { return o.settled() && o.err != nil }

// jitter keeps the partitions that one outage hit from coming back all at once.
func jitter(d time.Duration) time.Duration { return d/2 + rand.N(d/2) }

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

// call bounds one call to the controller.
func call[In, Out any](ctx context.Context, method func(context.Context, In) (Out, error), in In) (Out, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return method(ctx, in)
}
