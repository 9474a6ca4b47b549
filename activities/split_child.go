package activities

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// refusal is the longest that a parent keeps its readers waiting, whatever becomes of the worker.
const refusal = 150 * time.Millisecond

// parentReplica is a pageserver, with its part in a parent.
type parentReplica struct {
	*pageserver.Client
	node schemas.NodeID
	at   schemas.Location
}

func (s *Steps) onReplicas(ctx context.Context, p catalog.Partition, nodes []schemas.NodeID, request func(context.Context, parentReplica) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(fanOut)
	for _, id := range nodes {
		group.Go(func() error {
			return s.callIfActive(ctx, schemas.RolePageserver, id, func(ctx context.Context, node schemas.Node) error {
				return request(ctx, parentReplica{pageserver.New(node, s.token), id, p.Location(id)})
			})
		})
	}
	return group.Wait()
}

// AwaitChildren gives the children that learn a while to catch up, beside every replica.
// It asks each of them, so there is no notice that could be lost.
func (s *Steps) AwaitChildren(ctx context.Context, id catalog.ClaimID) (SplitStanding, error) {
	return s.onChildren(ctx, id, s.awaitChild, schemas.SplitLearning)
}

func (s *Steps) awaitChild(ctx context.Context, child *catalog.SplitChild) error {
	var behind atomic.Uint32 // A pageserver on which the child has not caught up.
	for began := time.Now(); time.Since(began) < splitPatience; {
		parent, err := s.catalog.Parent(ctx, *child)
		if err != nil {
			return err
		}
		behind.Store(0)
		err = s.onReplicas(ctx, parent, parent.Replicas(), func(ctx context.Context, replica parentReplica) error {
			learnt, err := replica.Learn(ctx, replica.at)
			if !learnt.CaughtUp {
				behind.Store(uint32(replica.node))
			}
			return err
		})
		if err != nil {
			return err
		}
		if behind.Load() == 0 {
			return s.catalog.AdvanceChild(ctx, *child)
		}
		if err := sleep(ctx, pollInterval); err != nil {
			return err
		}
	}
	return s.catalog.NoteChild(ctx, *child, fmt.Sprintf("partition %d to catch up on pageserver %d", child.Child, behind.Load()))
}

// RegisterChildren takes each child that has caught up from the sync point to its activation.
// That is one step, so that no pause and no trip to Temporal falls into a refusal.
func (s *Steps) RegisterChildren(ctx context.Context, id catalog.ClaimID) (SplitStanding, error) {
	return s.onChildren(ctx, id, func(ctx context.Context, child *catalog.SplitChild) error {
		if child.Phase == schemas.SplitCaughtUp {
			if err := s.registerChild(ctx, child); err != nil {
				return err
			}
		}
		return s.activateChild(ctx, *child)
	}, schemas.SplitCaughtUp, schemas.SplitRegistered)
}

func (s *Steps) registerChild(ctx context.Context, child *catalog.SplitChild) error {
	parent, err := s.catalog.Parent(ctx, *child)
	if err != nil {
		return err
	}
	attached := []schemas.NodeID{parent.Node}
	err = s.onReplicas(ctx, parent, attached, func(ctx context.Context, holder parentReplica) error {
		_, err := holder.SyncChild(ctx, holder.at)
		return err
	})
	if err != nil {
		return err
	}
	progress(ctx, fmt.Sprintf("partition %d has passed its sync point", child.Parent))
	err = s.onReplicas(ctx, parent, parent.Replicas(), func(ctx context.Context, replica parentReplica) error {
		return replica.StoreCount(ctx, replica.at)
	})
	if err != nil {
		return err
	}
	err = s.onReplicas(ctx, parent, attached, func(ctx context.Context, holder parentReplica) error {
		return holder.Refuse(ctx, holder.at, refusal)
	})
	if err != nil {
		return err
	}
	registered, err := s.catalog.RegisterChild(ctx, *child)
	if err == nil {
		*child = registered
	}
	return err
}

// activateChild has the child serve, and then its parent at the new count, which ends the refusal.
// Both then commit, so that the store shows the split too.
func (s *Steps) activateChild(ctx context.Context, child catalog.SplitChild) error {
	defer progress(ctx, fmt.Sprint("reached partition ", child.Child))
	pair := []schemas.PartitionRef{child.ChildRef(), child.ParentRef()}
	var placed []catalog.Partition
	for _, ref := range pair {
		p, free, err := s.catalog.Unclaimed(ctx, ref)
		if err != nil {
			return err
		}
		if !free {
			return schemas.Errorf(schemas.CodeUnavailable, "partition %d is being moved: see `varve op list`", ref.Index)
		}
		if err := s.callIfActive(ctx, schemas.RolePageserver, p.Node, s.setLocation(p)); err != nil {
			return err
		}
		placed = append(placed, p)
	}
	// An agent that misses the route asks for it when the parent turns a read away.
	if err := s.sendRoute(ctx, child.Tenant, s.try); err != nil {
		slog.WarnContext(ctx, "left a route to the controller", "partition", child.ChildRef(), "error", err)
	}
	for _, p := range placed {
		if err := s.settleHalf(ctx, p); err != nil {
			return err
		}
	}
	return s.catalog.AdvanceChild(ctx, child)
}

// settleHalf tells the secondaries of a partition whose holder has taken its location, and has that commit.
func (s *Steps) settleHalf(ctx context.Context, p catalog.Partition) error {
	if err := s.catalog.ConfirmLocation(ctx, p.Node, p.Location(p.Node)); err != nil {
		return err
	}
	if err := s.deliverPending(ctx, p.Ref); err != nil {
		return err
	}
	return s.callIfActive(ctx, schemas.RolePageserver, p.Node, func(ctx context.Context, node schemas.Node) error { return s.commit(ctx, node, p) })
}
