package reconciler

import (
	"cmp"
	"context"
	"fmt"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// startFailovers keeps a Failover running for each lost pageserver that still has partitions.
func (r *Reconciler) startFailovers(ctx context.Context) error {
	losses, err := r.catalog.Losses(ctx)
	if err != nil {
		return err
	}
	return forSome(ctx, losses, func(loss catalog.Loss) error {
		// Each loss has its own id, or a second one would wait out the pause after the first.
		id := schemas.OperationID(fmt.Sprintf("failover-%d-%d", loss.Node, loss.At.UnixMilli()))
		started, err := r.workflows.Ensure(ctx, id, schemas.WorkflowFailover, fmt.Sprint("Fail over from pageserver ", loss.Node),
			schemas.FailoverInput{Node: loss.Node, Automatic: true})
		if started {
			r.repaired(ctx, "failover", "pageserver", loss.Node, "operation", id)
		}
		return err
	})
}

// wakeFailovers spares stalled readers the pause between two passes.
func (r *Reconciler) wakeFailovers() {
	select {
	case r.lost <- struct{}{}:
	default:
	}
}

func (r *Reconciler) mendSecondaries(ctx context.Context) error {
	mended, err := r.catalog.MendSecondaries(ctx, 0)
	if mended > 0 {
		r.repaired(ctx, "secondaries", "partitions", mended)
	}
	return err
}

// notifyAttachments has one notice of a tenant in flight, and sends the next only when that
// has been taken. No workflow waits for it.
func (r *Reconciler) notifyAttachments(ctx context.Context) error {
	if r.controlPlane.URL == "" {
		return r.catalog.ForgetUnnotifiedRoutes(ctx)
	}
	notices, err := r.catalog.AttachNotices(ctx)
	failures := make([]error, len(notices))
	inParallel(len(notices), func(i int) {
		if failures[i] = r.controlPlane.notify(ctx, "/notify-attach", notices[i]); failures[i] == nil {
			failures[i] = r.catalog.ConfirmAttachNotice(ctx, notices[i])
		}
	})
	return cmp.Or(err, cmp.Or(failures...))
}
