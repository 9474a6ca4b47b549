package activities

import (
	"context"
	"errors"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// A job makes thousands of moves, and Temporal's work on a step costs more than the step.
// So its moves take the same steps in three groups. Each step can run again, and so can a group.

// PrepareMove is CommitSource and WarmTarget, for a job that is still running at their end.
func (s *Steps) PrepareMove(ctx context.Context, id catalog.ClaimID, job schemas.JobID) error {
	err := inOrder(ctx, id, s.CommitSource, s.WarmTarget)
	if _, ended := s.catalog.RunningJob(ctx, job); ended != nil {
		return ended
	}
	return unlessTargetIsGone(err)
}

// HandOver is CutOver, CatchUp and CommitTarget.
func (s *Steps) HandOver(ctx context.Context, id catalog.ClaimID) error {
	claim, err := s.claimIn(ctx, id, catalog.Working, catalog.Decided)
	if err != nil || claim.Phase == catalog.Decided {
		return err
	}
	return unlessTargetIsGone(inOrder(ctx, id, s.CutOver, s.CatchUp, s.CommitTarget))
}

// CompleteMove is SwitchEndpoints, RetireSource and Release.
func (s *Steps) CompleteMove(ctx context.Context, id catalog.ClaimID) error {
	claim, err := s.claimIn(ctx, id, catalog.Decided, catalog.Finished)
	if err != nil || claim.Phase == catalog.Finished {
		return err
	}
	return inOrder(ctx, id, s.SwitchEndpoints, s.RetireSource, s.Release)
}

func inOrder(ctx context.Context, id catalog.ClaimID, steps ...func(context.Context, catalog.ClaimID) error) error {
	for _, step := range steps {
		if err := step(ctx, id); err != nil {
			return err
		}
	}
	return nil
}

// unlessTargetIsGone ends the retries of a move to an offline node, so that the job can plan another.
func unlessTargetIsGone(err error) error {
	if errors.Is(err, errOffline) {
		return schemas.Errorf(schemas.CodeConflict, "%w", err)
	}
	return err
}
