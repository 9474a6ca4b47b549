package activities

import (
	"context"

	compute "github.com/pgvarve/varve/services/compute/client"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// ClaimReset reserves a branch, and a name for its old head.
func (s *Steps) ClaimReset(ctx context.Context, in schemas.ResetBranchInput) (catalog.ClaimID, error) {
	claim, err := s.catalog.ClaimReset(ctx, holder(ctx), in)
	return claim.ID, err
}

// exchanged returns the two timelines of a reset that has been decided.
func (s *Steps) exchanged(ctx context.Context, id catalog.ClaimID) (old, next catalog.Timeline, err error) {
	claim, err := s.claimIn(ctx, id, catalog.Decided)
	if err != nil {
		return old, next, err
	}
	if old, err = s.catalog.Timeline(ctx, schemas.TimelineRef{Tenant: claim.Tenant, Timeline: claim.Replaces}); err != nil {
		return old, next, err
	}
	next, err = s.catalog.Timeline(ctx, claim.TimelineRef())
	return old, next, err
}

// StopOldEndpoint stops PostgreSQL on the old head, which keeps all that it committed.
func (s *Steps) StopOldEndpoint(ctx context.Context, id catalog.ClaimID) error {
	old, _, err := s.exchanged(ctx, id)
	if err != nil {
		return err
	}
	return s.stopEndpoint(ctx, old)
}

// ExchangeNames has the pageservers commit both new names, so that the object store
// alone tells which timeline is the branch.
func (s *Steps) ExchangeNames(ctx context.Context, id catalog.ClaimID) error {
	old, next, err := s.exchanged(ctx, id)
	if err != nil {
		return err
	}
	return s.onHolders(ctx, old.Ref.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
		return holder.Replace(ctx, p.Ref, next.Ref.Timeline, pageserver.ReplaceOptions{
			Ballot: p.Ballot, Name: next.Name, Old: old.Ref.Timeline, OldName: old.Name,
		})
	})
}

// RestartEndpoint starts PostgreSQL on the branch, if it ran before the reset. The
// controller would do so too, but the operation should end when clients are admitted.
func (s *Steps) RestartEndpoint(ctx context.Context, id catalog.ClaimID) error {
	claim, err := s.claimIn(ctx, id, catalog.Finished)
	if err != nil {
		return err
	}
	endpoint, wanted, err := s.catalog.Endpoint(ctx, claim.TimelineRef())
	if err != nil || !wanted || !endpoint.Ready {
		return err
	}
	spec, err := s.catalog.EndpointSpec(ctx, endpoint)
	if err != nil {
		return err
	}
	return s.unlessOffline(ctx, schemas.RoleCompute, endpoint.Compute, func(ctx context.Context, node schemas.Node) error {
		_, err := compute.New(node, s.token).Start(ctx, spec)
		return err
	})
}
