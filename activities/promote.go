package activities

import (
	"context"
	"log/slog"

	compute "github.com/pgvarve/varve/services/compute/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// ClaimPromotion reserves the main of a tenant that follows.
func (s *Steps) ClaimPromotion(ctx context.Context, in schemas.PromoteInput) (catalog.ClaimID, error) {
	claim, err := s.catalog.ClaimPromotion(ctx, holder(ctx), in.Tenant)
	return claim.ID, err
}

// CatchUpWithSource returns once main holds all that its source had flushed when the step
// began. With force it tries only briefly.
func (s *Steps) CatchUpWithSource(ctx context.Context, id catalog.ClaimID, force bool) error {
	claim, err := s.claimIn(ctx, id, catalog.Working)
	if err != nil {
		return err
	}
	main, err := s.catalog.Timeline(ctx, claim.TimelineRef())
	if err != nil {
		return err
	}
	var want *schemas.Point
	if force {
		want = new(schemas.Point)
	}
	_, err = s.head(ctx, main, want)
	return err
}

// LeaveSource ends the import's jobs, and drops its slot. Unless the tenant is being removed,
// the agent must answer, for an endpoint is to follow. A slot that stays is left to the controller.
func (s *Steps) LeaveSource(ctx context.Context, id catalog.ClaimID) error {
	claim, err := s.catalog.Claim(ctx, id)
	if err != nil {
		return err
	}
	i, imported, err := s.catalog.EndImport(ctx, id)
	if err != nil || !imported {
		return err
	}
	call := s.callIfActive
	if claim.Workflow == schemas.WorkflowDeleteTenant || claim.Phase == catalog.Undoing {
		call = s.unlessOffline
	}
	err = call(ctx, schemas.RoleCompute, i.Compute, func(ctx context.Context, node schemas.Node) error {
		return compute.New(node, s.token).StopImport(ctx, i.Tenant)
	})
	if err != nil || i.State != catalog.Dropping {
		return err
	}
	failure := s.try(ctx, schemas.RoleCompute, i.Compute, func(ctx context.Context, node schemas.Node) error {
		return compute.New(node, s.token).DropSlot(ctx, compute.SourceRequest{Tenant: i.Tenant, Source: *i.Source})
	})
	if failure != nil {
		slog.WarnContext(ctx, "left a slot to the controller", "slot", schemas.SlotName(i.Tenant), "source", i.Described, "error", failure)
	}
	return s.catalog.RecordDrop(ctx, i.Tenant, failure)
}
