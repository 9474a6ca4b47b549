package activities

import (
	"context"

	compute "github.com/pgvarve/varve/services/compute/client"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// Fork has the pageservers commit the claimed branch, at an LSN of its parent or, if
// at is nil, at its head.
func (s *Steps) Fork(ctx context.Context, id catalog.ClaimID, at *schemas.LSN) error {
	child, err := s.newTimeline(ctx, id)
	if err != nil || child.Origin.Start != 0 {
		return err
	}
	options := pageserver.BranchOptions{Name: child.Name, Parent: *child.Parent, At: child.BranchAt}
	if options.At == 0 {
		if options.At, err = s.branchPoint(ctx, schemas.TimelineRef{Tenant: child.Ref.Tenant, Timeline: *child.Parent}, at); err != nil {
			return err
		}
	}
	if options.Safekeepers, err = s.catalog.SafekeeperRoute(ctx, child.Configuration); err != nil {
		return err
	}
	var origin schemas.LogOrigin
	err = s.onHolders(ctx, child.Ref.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) (err error) {
		if options.At, err = s.catalog.FixBranchPoint(ctx, id, options.At); err != nil {
			return err
		}
		options.Ballot = p.Ballot
		origin, err = holder.Branch(ctx, p.Ref, child.Ref.Timeline, options)
		return err
	})
	if err != nil {
		return err
	}
	return s.catalog.RecordOrigin(ctx, id, origin)
}

// branchPoint checks at against the parent's history. The head comes from its compute
// agent, for safekeepers and pageservers both trail what clients were told.
func (s *Steps) branchPoint(ctx context.Context, ref schemas.TimelineRef, at *schemas.LSN) (schemas.LSN, error) {
	parent, err := s.catalog.Timeline(ctx, ref)
	if err != nil {
		return 0, err
	}
	request := compute.HeadRequest{Timeline: ref}
	if at != nil {
		if *at < parent.Origin.Start {
			return 0, tooEarly(parent, *at)
		}
		request.Want = *at
	}
	if request.Safekeepers, err = s.catalog.SafekeeperRoute(ctx, parent.Configuration); err != nil {
		return 0, err
	}
	var head schemas.LSN
	err = s.call(ctx, schemas.RoleCompute, parent.Compute, func(ctx context.Context, node schemas.Node) (err error) {
		head, err = compute.New(node, s.token).Head(ctx, request)
		return err
	})
	switch {
	case err != nil || at == nil:
		return head, err
	// When the log ends at a page's edge, PostgreSQL's insert position is past the next page's header.
	case *at > wal.RecordStart(head, parent.Origin.SegmentSize):
		return 0, schemas.Errorf(schemas.CodeInvalid,
			"cannot branch %s at %s, which is past its head, %s: give an earlier LSN, or none for the head", parent.Name, *at, head)
	}
	return min(*at, head), nil
}

func tooEarly(parent catalog.Timeline, at schemas.LSN) error {
	next := "give a later LSN"
	if parent.Parent != nil {
		next += ", or branch from its parent"
	}
	return schemas.Errorf(schemas.CodeInvalid, "cannot branch %s at %s: its history starts at %s; %s", parent.Name, at, parent.Origin.Start, next)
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
