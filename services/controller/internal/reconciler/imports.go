package reconciler

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	compute "github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const dropTimeout = 15 * time.Second

// convergeImports starts an agent's followers, as after its restart, and stops the jobs of
// imports that have ended. No import becomes active again, so the agent is asked first.
func (r *Reconciler) convergeImports(ctx context.Context, node schemas.Node) error {
	agent := compute.New(node, r.token)
	present, err := agent.Imports(ctx)
	if err != nil {
		return err
	}
	open, err := r.catalog.OpenImports(ctx, node.ID)
	if err != nil {
		return err
	}
	active := slices.DeleteFunc(open, func(i catalog.Import) bool { return !i.Active() })
	unwanted := slices.DeleteFunc(slices.Clone(present), func(tenant schemas.TenantID) bool {
		return slices.ContainsFunc(active, func(i catalog.Import) bool { return i.Tenant == tenant })
	})
	followers := slices.DeleteFunc(active, func(i catalog.Import) bool { return i.State != catalog.Following })
	return errors.Join(
		forSome(ctx, unwanted, func(tenant schemas.TenantID) error { return agent.StopImport(ctx, tenant) }),
		forSome(ctx, followers, func(i catalog.Import) error {
			_, err := agent.RunImport(ctx, i.Ref(), compute.WAL)
			return err
		}))
}

// dropSlots tries again to drop the slots that a workflow could not.
func (r *Reconciler) dropSlots(ctx context.Context, node schemas.Node) error {
	open, err := r.catalog.OpenImports(ctx, node.ID)
	if err != nil {
		return err
	}
	due := slices.DeleteFunc(open, func(i catalog.Import) bool { return i.State != catalog.Dropping || !i.DropDue })
	return forEach(ctx, due, func(i catalog.Import) error {
		bounded, cancel := context.WithTimeout(ctx, dropTimeout)
		defer cancel()
		failure := compute.New(node, r.token).DropSlot(bounded, compute.SourceRequest{Tenant: i.Tenant, Source: *i.Source})
		if failure == nil {
			r.repaired(ctx, "slot", "tenant", i.TenantName, "source", i.Described)
		} else if failure.Error() != i.DropError {
			slog.Warn("cannot drop a slot yet, which keeps WAL on its source", "slot", schemas.SlotName(i.Tenant), "source", i.Described, "error", failure)
		}
		return r.catalog.RecordDrop(ctx, i.Tenant, failure)
	})
}
