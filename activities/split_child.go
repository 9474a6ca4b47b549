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

// replicaCall is a request about a parent's location on one pageserver.
type replicaCall func(context.Context, *pageserver.Client, schemas.Location) error

func (s *Steps) onReplicas(ctx context.Context, p catalog.Partition, nodes []schemas.NodeID, request replicaCall) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(fanOut)
	for _, id := range nodes {
		group.Go(func() error {
			return s.callIfActive(ctx, schemas.RolePageserver, id, func(ctx context.Context, node schemas.Node) error {
				return request(ctx, pageserver.New(node, s.token), p.Location(id))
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
	for began := time.Now(); time.Since(began) < splitPatience; {
		parent, err := s.catalog.Parent(ctx, *child)
		if err != nil {
			return err
		}
		var behind atomic.Bool
		err = s.onReplicas(ctx, parent, parent.Replicas(), func(ctx context.Context, replica *pageserver.Client, at schemas.Location) error {
			learnt, err := replica.Learn(ctx, at)
			if !learnt.CaughtUp {
				behind.Store(true)
			}
			return err
		})
		if err != nil {
			return err
		}
		if !behind.Load() {
			return s.catalog.AdvanceChild(ctx, *child)
		}
		if err := sleep(ctx, pollInterval); err != nil {
			return err
		}
	}
	return s.catalog.NoteChild(ctx, *child, "")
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
	err = s.onReplicas(ctx, parent, attached, func(ctx context.Context, holder *pageserver.Client, at schemas.Location) error {
		_, err := holder.SyncChild(ctx, at)
		return err
	})
	if err != nil {
		return err
	}
	progress(ctx, fmt.Sprintf("partition %d has passed its sync point", child.Parent))
	err = s.onReplicas(ctx, parent, parent.Replicas(), func(ctx context.Context, replica *pageserver.Client, at schemas.Location) error {
		return replica.StoreCount(ctx, at)
	})
	if err != nil {
		return err
	}
	err = s.onReplicas(ctx, parent, attached, func(ctx context.Context, holder *pageserver.Client, at schemas.Location) error {
		return holder.Refuse(ctx, at, refusal)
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
