package activities

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.temporal.io/sdk/activity"
	"go.temporal.io/sdk/interceptor"
	"go.temporal.io/sdk/temporal"

	"github.com/pgvarve/varve/schemas"
)

const (
	// HeartbeatInterval is how often a step that is not stuck says so.
	HeartbeatInterval = time.Second
	// stallLimit is how long a step may go without progress.
	stallLimit = time.Minute
)

// Failure returns err as Temporal carries it: the type is its code, and it is retried
// only if it can pass by itself.
func Failure(err error) error {
	if err == nil {
		return nil
	}
	options := temporal.ApplicationErrorOptions{NonRetryable: !schemas.Retryable(err)}
	return temporal.NewApplicationErrorWithOptions(err.Error(), string(schemas.CodeOf(err)), options)
}

// Interceptor gives each activity its heartbeats, and turns its error into a Failure.
//
// A dead worker should be noticed in seconds, but progress can come less often than that.
// So a step's last progress is repeated each HeartbeatInterval, until it is stallLimit
// old. Then the heartbeats end, and the attempt is failed as stuck.
func Interceptor() interceptor.WorkerInterceptor { return &workerInterceptor{} }

type workerInterceptor struct {
	interceptor.WorkerInterceptorBase
}

func (*workerInterceptor) InterceptActivity(_ context.Context, next interceptor.ActivityInboundInterceptor) interceptor.ActivityInboundInterceptor {
	return &activityInterceptor{interceptor.ActivityInboundInterceptorBase{Next: next}}
}

type activityInterceptor struct {
	interceptor.ActivityInboundInterceptorBase
}

func (i *activityInterceptor) ExecuteActivity(ctx context.Context, in *interceptor.ExecuteActivityInput) (result any, err error) {
	beat := func(note string, counted *schemas.Progress) {
		if counted == nil {
			activity.RecordHeartbeat(ctx, note)
			return
		}
		activity.RecordHeartbeat(ctx, note, counted)
	}
	err = watch(ctx, beat, func(ctx context.Context) error {
		result, err = i.Next.ExecuteActivity(ctx, in)
		return err
	})
	if err != nil && errors.Is(ctx.Err(), context.Canceled) {
		return nil, ctx.Err()
	}
	return result, Failure(err)
}

// pulse is the last progress of one attempt.
type pulse struct {
	mu      sync.Mutex
	note    string
	counted *schemas.Progress // Nil until the step counts its work.
	at      time.Time
}

type pulseKey struct{}

// progress notes how far a step has come. The same note again is not progress.
func progress(ctx context.Context, note string) {
	if p, ok := ctx.Value(pulseKey{}).(*pulse); ok {
		p.mu.Lock()
		defer p.mu.Unlock()
		if note != p.note {
			p.note, p.at = note, time.Now()
		}
	}
}

// showProgress is progress for a step that counts its work, which operators see as a bar.
// The total is 0 while it is not known, and the unit is a plural. The same count again is not progress.
func showProgress[N ~int | ~int64 | ~uint32 | ~uint64](ctx context.Context, done, total N, unit string) {
	now := schemas.Progress{Done: int64(done), Total: int64(total), Unit: unit}
	if p, ok := ctx.Value(pulseKey{}).(*pulse); ok {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.counted == nil || *p.counted != now {
			p.note, p.counted, p.at = now.String(), &now, time.Now()
		}
	}
}

func (p *pulse) last() (note string, counted *schemas.Progress, age time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.note, p.counted, time.Since(p.at)
}

// watch runs step, and calls beat for as long as it is not stuck.
func watch(ctx context.Context, beat func(string, *schemas.Progress), step func(context.Context) error) error {
	p := &pulse{note: "started", at: time.Now()}
	ctx, cancel := context.WithCancel(context.WithValue(ctx, pulseKey{}, p))
	defer cancel()
	var (
		watcher sync.WaitGroup
		stuck   error
	)
	watcher.Go(func() {
		for sleep(ctx, HeartbeatInterval) == nil {
			note, counted, age := p.last()
			if age >= stallLimit {
				stuck = schemas.Errorf(schemas.CodeUnavailable, "no progress for %s (the last was: %s): see `varve status`", stallLimit, note)
				cancel()
				return
			}
			beat(note, counted)
		}
	})
	err := step(ctx)
	cancel()
	watcher.Wait()
	if err != nil && stuck != nil {
		return stuck
	}
	return err
}
