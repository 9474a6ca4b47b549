package activities

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	compute "github.com/pgvarve/varve/services/compute/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// StopEndpoints stops PostgreSQL on the doomed timelines, and a doomed tenant's following.
// An agent that is offline will not find them in its next assignment.
func (s *Steps) StopEndpoints(ctx context.Context, id catalog.ClaimID) error {
	if err := s.catalog.ForgetEndpoints(ctx, id); err != nil {
		return err
	}
	doomed, err := s.doomed(ctx, id)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(doomed, func(l catalog.Timeline) bool { return l.Name == schemas.MainBranch }) {
		if err := s.LeaveSource(ctx, id); err != nil {
			return err
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(fanOut)
	for _, timeline := range doomed {
		group.Go(func() error {
			defer progress(ctx, "reached timeline "+timeline.Ref.Timeline.String())
			return s.stopEndpoint(ctx, timeline)
		})
	}
	return group.Wait()
}

func (s *Steps) stopEndpoint(ctx context.Context, timeline catalog.Timeline) error {
	return s.unlessOffline(ctx, schemas.RoleCompute, timeline.Compute, func(ctx context.Context, node schemas.Node) error {
		return compute.New(node, s.token).Stop(ctx, timeline.Ref)
	})
}

// SwitchEndpoints sends the tenant's present route to its compute agents. One that is
// offline asks the controller when its reads are refused.
func (s *Steps) SwitchEndpoints(ctx context.Context, id catalog.ClaimID) error {
	claim, err := s.claimIn(ctx, id, catalog.Decided, catalog.Undoing)
	if err != nil {
		return err
	}
	return s.sendRoute(ctx, claim.Tenant, s.unlessOffline)
}

// sendRoute reaches each of a tenant's agents by way of call.
func (s *Steps) sendRoute(ctx context.Context, tenant schemas.TenantID, call func(context.Context, schemas.Role, schemas.NodeID, nodeCall) error) error {
	route, err := s.catalog.Route(ctx, tenant)
	if err != nil {
		return err
	}
	timelines, err := s.catalog.Timelines(ctx, tenant)
	if err != nil {
		return err
	}
	agents := map[schemas.NodeID]bool{}
	for _, timeline := range timelines {
		agents[timeline.Compute] = true
	}
	var group errgroup.Group // One agent's failure must not keep the route from the others.
	group.SetLimit(fanOut)
	for agent := range agents {
		group.Go(func() error {
			return call(ctx, schemas.RoleCompute, agent, func(ctx context.Context, node schemas.Node) error {
				return compute.New(node, s.token).SetRoute(ctx, route)
			})
		})
	}
	return group.Wait()
}
