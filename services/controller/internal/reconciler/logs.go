package reconciler

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// logOpTimeout keeps a long pull from holding up the rest. It goes on without its caller.
const logOpTimeout = 5 * time.Second

// logPasses are the passes that look after timelines' WAL.
func (r *Reconciler) logPasses() map[string]pass {
	passes := map[string]pass{
		"safekeepers": r.onActive(schemas.RoleSafekeeper, r.retryLogOps),
		"horizons":    r.sendHorizons,
		"changes":     r.finishChanges,
		"departures":  r.callOffDepartures,
	}
	if r.controlPlane.URL != "" {
		passes["notify-safekeepers"] = r.notifySafekeepers
	}
	return passes
}

// forEach works on items side by side, and returns one of the failures.
func forEach[T any](ctx context.Context, items []T, work func(T) error) (failure error) {
	var once sync.Once
	inParallel(len(items), func(i int) {
		err := ctx.Err()
		if err == nil {
			err = work(items[i])
		}
		if err != nil {
			once.Do(func() { failure = err })
		}
	})
	return failure
}

// retryLogOps repeats the pulls, exclusions and deletions that a safekeeper missed.
func (r *Reconciler) retryLogOps(ctx context.Context, node schemas.Node) error {
	ops, err := r.catalog.PendingSafekeeperOps(ctx, node.ID)
	if err != nil || len(ops) == 0 {
		return err
	}
	book, err := r.catalog.SafekeeperBook(ctx)
	if err != nil {
		return err
	}
	return forEach(ctx, ops, func(op catalog.SafekeeperOp) error {
		// A stale one has been overtaken by a later generation or a tombstone, for good.
		if err := r.applyLogOp(ctx, safekeeper.New(node, r.token), book, op); err != nil && schemas.CodeOf(err) != schemas.CodeStale {
			return err
		}
		r.repaired(ctx, "log", "safekeeper", node.ID, "timeline", op.Timeline, "op", op.Kind)
		return r.catalog.ConfirmSafekeeperOp(ctx, op)
	})
}

var errChanging = errors.New("a timeline's safekeepers are being changed")

func (r *Reconciler) applyLogOp(ctx context.Context, member *safekeeper.Client, book catalog.SafekeeperBook, op catalog.SafekeeperOp) error {
	ctx, cancel := context.WithTimeout(ctx, logOpTimeout)
	defer cancel()
	if op.Kind == catalog.OpDelete {
		return member.DeleteTimeline(ctx, op.Timeline, op.Generation)
	}
	timeline, err := r.catalog.Timeline(ctx, op.Timeline)
	if schemas.CodeOf(err) == schemas.CodeNotFound { // A pull can be deferred while its tenant is deleted.
		return member.DeleteTimeline(ctx, op.Timeline, op.Generation+1)
	}
	if err != nil {
		return err
	}
	conf := timeline.Configuration
	switch {
	case conf.NewMembers != nil || slices.Contains(conf.Members, op.Node) != (op.Kind == catalog.OpCreate):
		return errChanging // Since op was read.
	case op.Kind == catalog.OpExclude:
		return member.Exclude(ctx, op.Timeline, conf)
	}
	// Never an empty log at the origin, whose WAL the peers may have pruned.
	if _, err := member.PullTimeline(ctx, op.Timeline, safekeeper.Pull{Configuration: conf, Donors: book.Route(conf).Nodes}); err != nil {
		return err
	}
	_, err = member.Configure(ctx, op.Timeline, conf)
	return err
}
