package activities

import (
	"context"
	"time"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// pollInterval is how often a step asks a pageserver how far it has come.
const pollInterval = 50 * time.Millisecond

// CommitSource has the source upload and commit what it holds. The move goes on without
// a source that is offline: safekeepers keep all WAL after the last commit.
func (s *Steps) CommitSource(ctx context.Context, id catalog.ClaimID) error {
	claim, p, err := s.claimedPartition(ctx, id, catalog.Working)
	if err != nil {
		return err
	}
	return s.unlessOffline(ctx, schemas.RolePageserver, claim.Move.Source, func(ctx context.Context, node schemas.Node) error {
		// It may have yet to hear of its ballot, if the last move was undone.
		if err := s.setLocation(p)(ctx, node); err != nil {
			return err
		}
		return s.commit(ctx, node, p)
	})
}

// commit asks for a commit at the present ballot. A refusal then means that the
// pageserver has restarted under a new txn, so it is worth asking again.
func (s *Steps) commit(ctx context.Context, node schemas.Node, p catalog.Partition) error {
	_, err := pageserver.New(node, s.token).Commit(ctx, p.Ref, p.Ballot)
	if schemas.CodeOf(err) == schemas.CodeStale {
		return schemas.Errorf(schemas.CodeUnavailable, "its commit was refused: %w", err)
	}
	return err
}

// WarmTarget has the target download the last commit's layers, as a secondary.
func (s *Steps) WarmTarget(ctx context.Context, id catalog.ClaimID) error {
	claim, p, err := s.claimedPartition(ctx, id, catalog.Working)
	if err != nil {
		return err
	}
	return s.callIfActive(ctx, schemas.RolePageserver, claim.Move.Target, func(ctx context.Context, node schemas.Node) error {
		if err := s.setLocation(p)(ctx, node); err != nil {
			return err
		}
		target := pageserver.New(node, s.token)
		for {
			warmth, err := target.Warm(ctx, p.Ref, p.Committed)
			if err != nil || warmth.Done {
				return err
			}
			showProgress(ctx, warmth.Bytes, warmth.TotalBytes, schemas.UnitBytes)
			if err := sleep(ctx, pollInterval); err != nil {
				return err
			}
			if _, err := s.claimIn(ctx, id, catalog.Working); err != nil { // A failover may have overtaken the move.
				return err
			}
		}
	})
}

// CutOver raises the ballot and opens the target's txn, in one catalog transaction.
func (s *Steps) CutOver(ctx context.Context, id catalog.ClaimID) error {
	return s.catalog.CutOver(ctx, id)
}

// CommitTarget is a move's point of no return: the target commits, and the catalog
// then routes reads to it.
func (s *Steps) CommitTarget(ctx context.Context, id catalog.ClaimID) error {
	claim, p, err := s.claimedPartition(ctx, id, catalog.Working, catalog.Decided)
	if err != nil || claim.Phase == catalog.Decided {
		return err
	}
	err = s.callIfActive(ctx, schemas.RolePageserver, claim.Move.Target, func(ctx context.Context, node schemas.Node) error {
		return s.commit(ctx, node, p)
	})
	if err != nil {
		return err
	}
	return s.catalog.Decide(ctx, id)
}

// RetireSource has the source acknowledge its rejection, and become a secondary or detach.
// No lease can go to it then, so the target is told that the move is over.
func (s *Steps) RetireSource(ctx context.Context, id catalog.ClaimID) error {
	claim, err := s.claimIn(ctx, id, catalog.Decided)
	if err != nil {
		return err
	}
	if err := s.announce(ctx, id, claim.PartitionRef(), claim.Move.Source); err != nil {
		return err
	}
	return s.announce(ctx, id, claim.PartitionRef(), claim.Move.Target)
}

// RestoreSource gives the partition back to the source, under a new ballot and txn.
func (s *Steps) RestoreSource(ctx context.Context, id catalog.ClaimID) error {
	claim, err := s.moveBack(ctx, id)
	if err != nil {
		return err
	}
	return s.announce(ctx, id, claim.PartitionRef(), claim.Move.Source)
}

// RestoreTarget gives the target the part that it had before the move.
func (s *Steps) RestoreTarget(ctx context.Context, id catalog.ClaimID) error {
	claim, err := s.moveBack(ctx, id)
	if err != nil {
		return err
	}
	return s.announce(ctx, id, claim.PartitionRef(), claim.Move.Target)
}

func (s *Steps) moveBack(ctx context.Context, id catalog.ClaimID) (catalog.Claim, error) {
	if err := s.catalog.MoveBack(ctx, id); err != nil {
		return catalog.Claim{}, err
	}
	return s.catalog.Claim(ctx, id)
}
