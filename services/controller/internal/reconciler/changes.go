package reconciler

import (
	"context"
	"errors"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// finishChanges starts FinishPending for each batch whose driver is known to be dead, and
// for each joint configuration that has no driver at all.
func (r *Reconciler) finishChanges(ctx context.Context) error {
	drivers, err := r.catalog.Drivers(ctx)
	if err != nil {
		return err
	}
	failure := forSome(ctx, drivers, func(driver catalog.Driver) error {
		alive, err := r.workflows.Alive(ctx, driver.Operation, driver.Run)
		if err != nil || alive {
			return err
		}
		// It may have released the batch, and ended, since the listing.
		if tally, err := r.catalog.Tally(ctx, driver.ID); err != nil || tally.Held == 0 {
			return err
		}
		return r.finishPending(ctx, string(driver.ID), "Finish what "+string(driver.Operation)+" left", schemas.FinishPendingInput{Claim: string(driver.ID)})
	})
	joints, err := r.catalog.AbandonedJoints(ctx)
	return errors.Join(failure, err, forSome(ctx, joints, func(ref schemas.TimelineRef) error {
		in := schemas.FinishPendingInput{Tenant: ref.Tenant.String(), Branch: ref.Timeline.String()}
		return r.finishPending(ctx, in.Branch, "Finish the change of timeline "+ref.String(), in)
	}))
}

func (r *Reconciler) finishPending(ctx context.Context, key, summary string, in schemas.FinishPendingInput) error {
	id := schemas.OperationID("finish-pending-" + key)
	started, err := r.workflows.Ensure(ctx, id, schemas.WorkflowFinishPending, summary, in)
	if started {
		r.repaired(ctx, "membership", "operation", id)
	}
	return err
}

// callOffDepartures puts a safekeeper back in service if the workflow that was
// decommissioning it is known to be dead.
func (r *Reconciler) callOffDepartures(ctx context.Context) error {
	departures, err := r.catalog.Departures(ctx)
	if err != nil {
		return err
	}
	return forSome(ctx, departures, func(d catalog.Departure) error {
		alive, err := r.workflows.Alive(ctx, d.Operation, d.Run)
		if err != nil || alive {
			return err
		}
		retired, err := r.catalog.CallOffDeparture(ctx, d)
		if err == nil && !retired {
			r.repaired(ctx, "departure", "safekeeper", d.Node, "operation", d.Operation)
		}
		return err
	})
}

// notifySafekeepers tells the outside control plane each timeline's present safekeepers,
// until it has taken them. While the configuration is joint, those are both sets.
func (r *Reconciler) notifySafekeepers(ctx context.Context) error {
	timelines, err := r.catalog.UnnotifiedTimelines(ctx)
	if err != nil || len(timelines) == 0 {
		return err
	}
	book, err := r.catalog.SafekeeperBook(ctx)
	if err != nil {
		return err
	}
	return forSome(ctx, timelines, func(timeline catalog.Timeline) error {
		route := book.Route(timeline.Configuration)
		notice := schemas.SafekeepersNotice{TimelineRef: timeline.Ref, Generation: route.Generation, Safekeepers: route.IDs()}
		if err := r.controlPlane.notify(ctx, "/notify-safekeepers", notice); err != nil {
			return err
		}
		return r.catalog.ConfirmNotified(ctx, timeline.Ref, route.Generation)
	})
}
