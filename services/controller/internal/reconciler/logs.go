package reconciler

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// retryLogOps repeats the creations and deletions that a safekeeper missed.
func (r *Reconciler) retryLogOps(ctx context.Context, node schemas.Node) error {
	ops, err := r.catalog.PendingSafekeeperOps(ctx, node.ID)
	if err != nil {
		return err
	}
	return forSome(ctx, ops, func(op catalog.SafekeeperOp) error {
		// A stale one has been overtaken by a later generation or a tombstone, for good.
		if err := r.applyLogOp(ctx, safekeeper.New(node, r.token), op); err != nil && schemas.CodeOf(err) != schemas.CodeStale {
			return err
		}
		r.repaired(ctx, "log", "safekeeper", node.ID, "timeline", op.Timeline, "delete", op.Delete)
		return r.catalog.ConfirmSafekeeperOp(ctx, op)
	})
}

func (r *Reconciler) applyLogOp(ctx context.Context, member *safekeeper.Client, op catalog.SafekeeperOp) error {
	if op.Delete {
		return member.DeleteTimeline(ctx, op.Timeline, op.Generation)
	}
	timeline, err := r.catalog.Timeline(ctx, op.Timeline)
	if err != nil {
		return err
	}
	return member.CreateTimeline(ctx, op.Timeline, timeline.Origin, timeline.Configuration)
}

// logState is what the safekeepers' passes remember.
type logState struct{}

// logPasses are the passes that look after timelines' WAL.
func (r *Reconciler) logPasses() map[string]pass {
	return map[string]pass{"safekeepers": r.onActive(schemas.RoleSafekeeper, r.retryLogOps)}
}
