package activities

import (
	"context"
	"fmt"
	"log/slog"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// claimedPartition returns a claim that is in one of the phases, and its partition.
func (s *Steps) claimedPartition(ctx context.Context, id catalog.ClaimID, phases ...catalog.Phase) (catalog.Claim, catalog.Partition, error) {
	claim, err := s.claimIn(ctx, id, phases...)
	if err != nil {
		return claim, catalog.Partition{}, err
	}
	p, err := s.catalog.Partition(ctx, claim.PartitionRef())
	return claim, p, err
}

// setLocation tells a pageserver its part in p. If p is out of date by the time the
// request lands, its revision has it refused.
func (s *Steps) setLocation(p catalog.Partition) nodeCall {
	return func(ctx context.Context, node schemas.Node) error {
		return pageserver.New(node, s.token).SetLocation(ctx, p.Location(node.ID))
	}
}

// announce tells a pageserver its part in a partition of the claim's tenant. If it does not
// answer, the controller tells it later.
func (s *Steps) announce(ctx context.Context, id catalog.ClaimID, ref schemas.PartitionRef, node schemas.NodeID) error {
	if err := s.catalog.DeferLocationIn(ctx, id, ref.Index, node); err != nil {
		return err
	}
	p, err := s.catalog.Partition(ctx, ref)
	if err != nil {
		return err
	}
	return s.deliver(ctx, p, node)
}

// deliver makes one attempt at a location that is pending in the catalog.
func (s *Steps) deliver(ctx context.Context, p catalog.Partition, node schemas.NodeID) error {
	defer progress(ctx, fmt.Sprintf("tried pageserver %d for partition %d", node, p.Ref.Index))
	if err := s.try(ctx, schemas.RolePageserver, node, s.setLocation(p)); err != nil {
		slog.WarnContext(ctx, "left a location to the controller", "partition", p.Ref, "pageserver", node, "error", err)
		return ctx.Err()
	}
	return s.catalog.ConfirmLocation(ctx, node, p.Location(node))
}

// holderCall is a request to the pageserver that holds a partition's txn.
type holderCall func(context.Context, *pageserver.Client, catalog.Partition) error

// onHolder waits out a cut-over. Until it ends, endpoints read from a pageserver that
// would never learn of what the holder commits, such as a new branch.
func (s *Steps) onHolder(ctx context.Context, p catalog.Partition, request holderCall) error {
	if p.Moving {
		return schemas.Errorf(schemas.CodeUnavailable, "partition %d is in the middle of a move to pageserver %d: see `varve op list`", p.Ref.Index, p.Node)
	}
	err := s.callIfActive(ctx, schemas.RolePageserver, p.Node, func(ctx context.Context, node schemas.Node) error {
		return request(ctx, pageserver.New(node, s.token), p)
	})
	if err == nil || schemas.Retryable(err) {
		return err
	}
	// A refusal is final only if it came from the holder, at the present ballot.
	now, lookupErr := s.catalog.Partition(ctx, p.Ref)
	if lookupErr != nil {
		return lookupErr
	}
	if now.Ballot != p.Ballot || schemas.CodeOf(err) == schemas.CodeStale {
		return schemas.Errorf(schemas.CodeUnavailable, "partition %d changed hands: %w", p.Ref.Index, err)
	}
	return err
}
