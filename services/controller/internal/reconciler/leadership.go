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
	leaderLock = "varve leader"
	// standbyLock is held by one follower that reaches both the nodes and Temporal.
	standbyLock   = "varve standby"
	campaignPause = 250 * time.Millisecond
	temporalPause = 5 * time.Second
)

// leadership keeps two controllers from doing each repair twice, and from overwriting each
// other's verdicts on a node that only one can reach. For a moment both may believe that
// they lead. That is safe: a pass only repeats what the catalog holds, under its ballot,
// revision or generation, and starts workflows under fixed ids.
type leadership struct {
	lock    atomic.Pointer[catalog.Lock] // Nil unless this controller leads.
	yielded atomic.Bool                  // It has campaigned, and does not lead.
	standby *catalog.Lock                // Only campaigns touch it.
	gauge   metric.Int64Gauge

	lacksNodes, lacksTemporal atomic.Bool
}

func holds(lock *catalog.Lock) bool { return lock != nil && lock.Held().Err() == nil }

// campaign takes the lead if nobody has it. A controller that is cut off leaves it to one
// that is not. If all are, the fault is not theirs, and the lead stays where it is.
func (r *Reconciler) campaign(ctx context.Context) error {
	fit := !r.lead.lacksNodes.Load() && !r.lead.lacksTemporal.Load()
	if !fit {
		r.standDown()
		if better, err := r.catalog.IsLocked(ctx, standbyLock); err == nil && better {
			r.setLead(ctx, nil)
			return nil
		}
	}
	if holds(r.lead.lock.Load()) {
		return nil
	}
	lock, err := r.catalog.TryLock(ctx, leaderLock)
	if r.setLead(ctx, lock); lock != nil {
		r.standDown()
	} else if err == nil && fit && !holds(r.lead.standby) {
		r.lead.standby, err = r.catalog.TryLock(ctx, standbyLock)
	}
	return err
}

// setLead gives up the last lock, if any. With a nil one, this controller follows.
func (r *Reconciler) setLead(ctx context.Context, lock *catalog.Lock) {
	r.lead.yielded.Store(lock == nil)
	last := r.lead.lock.Swap(lock)
	if last != nil {
		slog.Info("this controller no longer leads", "lost_session", !holds(last), "lacks_nodes", r.lead.lacksNodes.Load(), "lacks_temporal", r.lead.lacksTemporal.Load())
		last.Unlock()
	}
	if lock == nil {
		r.lead.gauge.Record(ctx, 0)
		return
	}
	slog.Info("this controller leads")
	r.lead.gauge.Record(ctx, 1)
}

func (r *Reconciler) standDown() {
	if r.lead.standby != nil {
		r.lead.standby.Unlock()
		r.lead.standby = nil
	}
}

func (r *Reconciler) resign(ctx context.Context) {
	r.standDown()
	r.setLead(ctx, nil)
}

// watchTemporal asks about a workflow that does not exist.
func (r *Reconciler) watchTemporal(ctx context.Context) error {
	_, err := r.workflows.Alive(ctx, "varve-ping", "")
	r.lead.lacksTemporal.Store(err != nil)
	return err
}

func (r *Reconciler) isFollower() bool {
	lock := r.lead.lock.Load()
	return r.lead.yielded.Load() || lock != nil && !holds(lock)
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
