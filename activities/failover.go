package activities

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	// FailoverBatch is how many partitions one step takes from a pageserver.
	FailoverBatch = 128
	// failoversInFlight bounds the loads, and so the rush on the store and the safekeepers.
	failoversInFlight = 16
)

// warmthTimeout is short because readers wait, and a slow secondary may be dying too.
var warmthTimeout = 300 * time.Millisecond

// Round is what one step of a failover has done.
type Round struct {
	Moved int  `json:"moved"`
	More  bool `json:"more"` // Another round is needed.
}

// AttachElsewhere fails a batch of partitions over. With check, it refuses a node that
// is not offline. Without, such a node has come back, and keeps what it still has.
func (s *Steps) AttachElsewhere(ctx context.Context, in schemas.FailoverInput, check bool) (Round, error) {
	due, err := s.catalog.FailoverDue(ctx, in)
	if err == nil && !due && check {
		err = s.catalog.CheckFailover(ctx, in)
	}
	if err != nil || !due {
		return Round{}, err
	}
	batch, err := s.catalog.Dependents(ctx, in.Node, FailoverBatch)
	if err != nil || len(batch) == 0 {
		return Round{}, err
	}
	targets, err := s.successors(ctx, in.Node, batch)
	if err != nil {
		return Round{}, err
	}
	var moved atomic.Int64
	err = inFlight(batch, func(p catalog.Partition) error {
		done, err := s.failOver(ctx, in, p.Ref, targets[p.Ref])
		if done {
			moved.Add(1)
		}
		return err
	})
	if err != nil {
		return Round{}, err
	}
	// A split may have registered a child there since the batch was listed.
	left, err := s.catalog.Dependents(ctx, in.Node, 1)
	return Round{Moved: int(moved.Load()), More: len(left) > 0}, err
}

func inFlight(batch []catalog.Partition, work func(catalog.Partition) error) error {
	var group errgroup.Group
	group.SetLimit(failoversInFlight)
	for _, p := range batch {
		group.Go(func() error { return work(p) })
	}
	return group.Wait()
}

// successors plans where partitions go. It fails, to be retried, if none has anywhere to go.
func (s *Steps) successors(ctx context.Context, from schemas.NodeID, batch []catalog.Partition) (map[schemas.PartitionRef]schemas.NodeID, error) {
	warmth := s.warmths(ctx, from, batch)
	scheduler, err := s.catalog.Scheduler(ctx, batch)
	if err != nil {
		return nil, err
	}
	targets := map[schemas.PartitionRef]schemas.NodeID{}
	for _, p := range batch {
		if to := scheduler.Successor(p, from, func(node schemas.NodeID) int64 { return warmth[replica{node, p.Ref}] }); to != 0 {
			targets[p.Ref] = to
		}
	}
	if len(targets) == 0 {
		return nil, schemas.Errorf(schemas.CodeUnavailable,
			"waiting for a pageserver to take the partitions of pageserver %d: no other is active with policy Active, so start one", from)
	}
	return targets, nil
}

type replica struct {
	node      schemas.NodeID
	partition schemas.PartitionRef
}

// warmths asks only where there is a choice. A secondary that does not answer counts as cold.
func (s *Steps) warmths(ctx context.Context, from schemas.NodeID, batch []catalog.Partition) map[replica]int64 {
	rivals := map[schemas.NodeID]bool{}
	for _, p := range batch {
		for _, node := range p.Secondaries {
			if len(p.Secondaries) > 1 && node != from {
				rivals[node] = true
			}
		}
	}
	ctx, cancel := context.WithTimeout(ctx, warmthTimeout)
	defer cancel()
	var (
		asking sync.WaitGroup
		mu     sync.Mutex
		bytes  = map[replica]int64{}
	)
	ask := func(ctx context.Context, node schemas.Node) error {
		answers, err := pageserver.New(node, s.token).Warmths(ctx)
		mu.Lock()
		defer mu.Unlock()
		for _, answer := range answers {
			bytes[replica{node.ID, answer.Partition}] = answer.Bytes
		}
		return err
	}
	for node := range rivals {
		asking.Go(func() {
			if err := s.callIfActive(ctx, schemas.RolePageserver, node, ask); err != nil {
				slog.WarnContext(ctx, "took a secondary for cold", "pageserver", node, "error", err)
			}
		})
	}
	asking.Wait()
	return bytes
}

// failOver does not wait on a target that is slow to load: the others' readers are stalled too.
func (s *Steps) failOver(ctx context.Context, in schemas.FailoverInput, ref schemas.PartitionRef, to schemas.NodeID) (moved bool, err error) {
	if to == 0 {
		return false, nil
	}
	ctx, leave, err := s.awaitRoom(ctx)
	if err != nil {
		return false, err
	}
	defer leave()
	if moved, err = s.catalog.FailOver(ctx, in, ref, to); !moved {
		return false, err
	}
	slog.InfoContext(ctx, "failed a partition over", "partition", ref, "from", in.Node, "to", to)
	if err := s.takeUp(ctx, ref); err != nil {
		slog.WarnContext(ctx, "a partition is not served yet", "partition", ref, "pageserver", to, "error", err)
	}
	return true, ctx.Err()
}

// awaitRoom makes a failover one of the reconciles in flight, until it calls leave. The
// context that it returns ends before the ticket does.
func (s *Steps) awaitRoom(ctx context.Context) (_ context.Context, leave func(), err error) {
	bounded, cancel := context.WithTimeout(ctx, catalog.TicketLife)
	ticket, err := s.catalog.TakeTicket(bounded)
	leave = func() {
		cancel()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), courtesyTimeout)
		defer cancel()
		_ = s.catalog.ReturnTicket(ctx, ticket) // Otherwise it expires.
	}
	for err == nil {
		var room bool
		if room, err = s.catalog.HasRoom(bounded, ticket); room {
			return bounded, leave, nil
		}
		err = cmp.Or(err, sleep(bounded, pollInterval))
	}
	leave()
	return nil, nil, err
}

// takeUp has a partition's holder load it, and sends the endpoints there. No commit need
// come first, for there is no way back, and a read waits for the LSN that it names.
func (s *Steps) takeUp(ctx context.Context, ref schemas.PartitionRef) error {
	defer progress(ctx, fmt.Sprint("reached partition ", ref))
	p, err := s.catalog.Partition(ctx, ref)
	if err != nil || p.Node == 0 {
		return err
	}
	loadErr := s.try(ctx, schemas.RolePageserver, p.Node, s.setLocation(p))
	// The controller sends routes too, and an agent whose reads stall asks for them.
	if err := s.sendRoute(ctx, ref.Tenant, s.try); err != nil {
		slog.WarnContext(ctx, "left a route to the controller", "partition", ref, "error", err)
	}
	if loadErr != nil {
		return schemas.Errorf(schemas.CodeUnavailable, "pageserver %d has not loaded partition %s (%w): the controller keeps trying", p.Node, ref, loadErr)
	}
	return s.catalog.ConfirmLocation(ctx, p.Node, p.Location(p.Node))
}

// AwaitLoads returns once the partitions that have left node are loaded elsewhere.
func (s *Steps) AwaitLoads(ctx context.Context, node schemas.NodeID) error {
	for {
		batch, err := s.catalog.Unloaded(ctx, node, FailoverBatch)
		if err != nil || len(batch) == 0 {
			return err
		}
		if err := inFlight(batch, func(p catalog.Partition) error { return s.takeUp(ctx, p.Ref) }); err != nil {
			return err
		}
	}
}

// ReplaceSecondaries mends the partitions that have a secondary on node. The controller
// tells the pageservers.
func (s *Steps) ReplaceSecondaries(ctx context.Context, node schemas.NodeID) error {
	for total := 0; ; {
		mended, err := s.catalog.MendSecondaries(ctx, node)
		if err != nil || mended == 0 {
			return err
		}
		total += mended
		progress(ctx, fmt.Sprint(total, " partitions"))
	}
}
