package reconciler

import (
	"context"
	"slices"

	"github.com/pgvarve/varve/schemas"
	compute "github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/controller/catalog"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// settleClaims starts Settle for each claim whose workflow is known to be dead.
func (r *Reconciler) settleClaims(ctx context.Context) error {
	held, err := r.catalog.HeldClaims(ctx)
	if err != nil {
		return err
	}
	return forSome(ctx, held, func(claim catalog.Claim) error {
		alive, err := r.workflows.Alive(ctx, claim.Operation, string(claim.ID))
		if err != nil || alive {
			return err
		}
		// It may have released the claim, and ended, since the listing.
		claim, err = r.catalog.Claim(ctx, claim.ID)
		if err != nil || claim.Phase == catalog.Finished || claim.Phase == catalog.Undone {
			return err
		}
		started, err := r.workflows.Settle(ctx, claim.Operation, string(claim.ID))
		if started {
			r.repaired(ctx, "claim", "operation", claim.Operation, "phase", claim.Phase)
		}
		return err
	})
}

// pushLocations leaves a claimed partition to its workflow, which may need a former
// holder to serve reads for a while yet.
func (r *Reconciler) pushLocations(ctx context.Context, node schemas.Node) error {
	locations, err := r.catalog.PendingLocations(ctx, node.ID)
	if err != nil || len(locations) == 0 {
		return err
	}
	// Read second: a move that is claimed later has made none of these locations.
	held, err := r.catalog.HeldClaims(ctx)
	if err != nil {
		return err
	}
	return forSome(ctx, locations, func(location schemas.Location) error {
		if slices.ContainsFunc(held, func(c catalog.Claim) bool { return c.Moves(location.Partition) && !c.Overtaken }) {
			return nil
		}
		if err := pageserver.New(node, r.token).SetLocation(ctx, location); err != nil {
			return err
		}
		r.repaired(ctx, "location", "pageserver", node.ID, "partition", location.Partition, "mode", location.Mode)
		return r.catalog.ConfirmLocation(ctx, node.ID, location)
	})
}

// pushRoutes sends an agent each route that it has not taken from this process. An
// agent that restarts gets its routes in its assignment.
func (r *Reconciler) pushRoutes(ctx context.Context, node schemas.Node) error {
	versions, err := r.catalog.SettledRoutes(ctx, node.ID)
	if err != nil {
		return err
	}
	stored, _ := r.routes.Load(node.ID)
	before, _ := stored.(map[catalog.RouteVersion]bool)
	taken := map[catalog.RouteVersion]bool{}
	defer r.routes.Store(node.ID, taken)

	var missed []catalog.RouteVersion
	for _, version := range versions {
		if taken[version] = before[version]; !taken[version] {
			missed = append(missed, version)
		}
	}
	return forSome(ctx, missed, func(version catalog.RouteVersion) error {
		route, err := r.catalog.Route(ctx, version.Tenant)
		if err == nil {
			err = compute.New(node, r.token).SetRoute(ctx, route)
		}
		taken[version] = err == nil
		return err
	})
}

func (r *Reconciler) convergeEndpoints(ctx context.Context, node schemas.Node) error {
	return r.endpoints.Converge(ctx, node.ID)
}
