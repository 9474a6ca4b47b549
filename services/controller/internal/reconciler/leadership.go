package reconciler

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	leaderLock    = "varve leader"
	campaignPause = 250 * time.Millisecond
)

// leadership keeps two controllers from doing each repair twice, and from overwriting each
// other's verdicts on a node that only one can reach. For a moment both may believe that
// they lead. That is safe: a pass only repeats what the catalog holds, under its ballot,
// revision or generation, and starts workflows under fixed ids.
type leadership struct {
	lock    atomic.Pointer[catalog.Lock] // Nil unless this controller leads.
	yielded atomic.Bool                  // It has campaigned, and does not lead.
	gauge   metric.Int64Gauge
}

// campaign takes the lead if nobody has it.
func (r *Reconciler) campaign(ctx context.Context) error {
	last := r.lead.lock.Load()
	if last != nil && last.Held().Err() == nil {
		return nil
	}
	lock, err := r.catalog.TryLock(ctx, leaderLock)
	r.lead.yielded.Store(lock == nil)
	r.lead.lock.Store(lock)
	if lock != nil {
		slog.Info("this controller leads")
		r.lead.gauge.Record(ctx, 1)
		return nil
	}
	if last != nil {
		slog.Warn("this controller has lost its session with the catalog, and so the lead")
	}
	r.lead.gauge.Record(ctx, 0)
	return err
}

func (r *Reconciler) resign() {
	if lock := r.lead.lock.Swap(nil); lock != nil {
		lock.Unlock()
	}
}

func (r *Reconciler) isFollower() bool {
	lock := r.lead.lock.Load()
	return r.lead.yielded.Load() || lock != nil && lock.Held().Err() != nil
}

// asLeader returns a pass that does nothing while this controller follows, and ends with its lead.
func (r *Reconciler) asLeader(work pass) pass {
	return func(ctx context.Context) error {
		if r.isFollower() {
			return nil
		}
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		if lock := r.lead.lock.Load(); lock != nil {
			defer context.AfterFunc(lock.Held(), cancel)()
		}
		return work(ctx)
	}
}
