package activities

import (
	"context"
	"fmt"

	compute "github.com/pgvarve/varve/services/compute/client"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// Fork has the pageservers commit the claimed branch, at a point in its parent's history
// or, if at is nil, at its head.
func (s *Steps) Fork(ctx context.Context, id catalog.ClaimID, at *schemas.Point) error {
	child, err := s.newTimeline(ctx, id)
	if err != nil || child.Origin.Start != 0 {
		return err
	}
	point := catalog.BranchPoint{Parent: *child.Parent, LSN: child.BranchAt}
	if point.LSN != 0 {
		// A retry keeps its point, but asks for the head again: safekeepers that have
		// restarted since may have forgotten that the WAL up to the point is committed.
		at = nil
	}
	if point, err = s.branchPoint(ctx, schemas.TimelineRef{Tenant: child.Ref.Tenant, Timeline: point.Parent}, at); err != nil {
		return err
	}
	options := pageserver.BranchOptions{Name: child.Name}
	if options.Safekeepers, err = s.catalog.SafekeeperRoute(ctx, child.Configuration); err != nil {
		return err
	}
	var origin schemas.LogOrigin
	err = s.onFirst(ctx, child.Ref.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) (err error) {
		if point, err = s.catalog.FixBranchPoint(ctx, id, point); err != nil {
			return err
		}
		options.Ballot, options.Parent, options.At = p.Ballot, point.Parent, point.LSN
		options.Record = child.Record(point.Time)
		origin, err = holder.Branch(ctx, p.Ref, child.Ref.Timeline, options)
		return err
	})
	if err == nil {
		err = s.forkRest(ctx, child.Ref, options, origin)
	}
	if err != nil {
		return err
	}
	return s.catalog.RecordOrigin(ctx, id, origin)
}

// branchPoint finds at in a timeline's history, which includes its ancestors'.
func (s *Steps) branchPoint(ctx context.Context, ref schemas.TimelineRef, at *schemas.Point) (none catalog.BranchPoint, err error) {
	parent, err := s.catalog.Timeline(ctx, ref)
	if err != nil {
		return none, err
	}
	head, err := s.head(ctx, parent, at)
	if err != nil || at == nil {
		return catalog.BranchPoint{Parent: ref.Timeline, LSN: head}, err
	}
	var found pageserver.Position
	err = s.onFirst(ctx, ref.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) (err error) {
		found, err = holder.Locate(ctx, p.Ref, ref.Timeline, pageserver.LocateRequest{At: *at, Head: head})
		return err
	})
	if err != nil {
		return none, fmt.Errorf("cannot branch %s at %s: %w", parent.Name, at, err)
	}
	return catalog.BranchPoint{Parent: found.Timeline, LSN: found.LSN, Time: at.Time}, nil
}

// head asks the timeline's compute agent, for safekeepers and pageservers both trail what
// clients were told. An LSN that PostgreSQL has only just written is given time to commit.
func (s *Steps) head(ctx context.Context, timeline catalog.Timeline, want *schemas.Point) (head schemas.LSN, err error) {
	if timeline.State == schemas.Retired { // Only a retry asks, and it keeps its point.
		return timeline.Origin.Start, nil
	}
	request := compute.HeadRequest{Timeline: timeline.Ref, Strict: want == nil}
	if request.Follows, err = s.catalog.Follows(ctx, timeline.Ref); err != nil {
		return 0, err
	}
	if want != nil {
		request.Want = want.LSN
	}
	if request.Safekeepers, err = s.catalog.SafekeeperRoute(ctx, timeline.Configuration); err != nil {
		return 0, err
	}
	err = s.call(ctx, schemas.RoleCompute, timeline.Compute, func(ctx context.Context, node schemas.Node) (err error) {
		head, err = compute.New(node, s.token).Head(ctx, request)
		return err
	})
	return head, err
}

// DropBranch has the pageservers commit the removal of the claimed branch.
func (s *Steps) DropBranch(ctx context.Context, id catalog.ClaimID) error {
	doomed, err := s.doomed(ctx, id)
	if err != nil {
		return err
	}
	for _, timeline := range doomed {
		if timeline.BranchAt == 0 {
			continue // No pageserver was asked for it.
		}
		err := s.onHolders(ctx, timeline.Ref.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
			return holder.DeleteTimeline(ctx, p.Ref, timeline.Ref.Timeline, p.Ballot)
		})
		if err != nil {
			return err
		}
		if err := s.dropForebears(ctx, timeline.Ref); err != nil {
			return err
		}
	}
	return nil
}

// doomed returns the timelines that a claim removes.
func (s *Steps) doomed(ctx context.Context, id catalog.ClaimID) ([]catalog.Timeline, error) {
	claim, err := s.catalog.Claim(ctx, id)
	if err != nil {
		return nil, err
	}
	return s.catalog.Doomed(ctx, claim)
}
