package activities

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	// splitPatience is how long a step of a split waits before it returns to its workflow,
	// which may have been asked to pause.
	splitPatience = 5 * time.Second
	// splitRetryPause is the pause before a parent that is not ready is looked at again.
	splitRetryPause = 250 * time.Millisecond
)

// SplitStanding counts a split's children by how far they have come.
type SplitStanding struct {
	Total    int    `json:"total"`
	Learning int    `json:"learning,omitempty"`
	Ready    int    `json:"ready,omitempty"` // Caught up, or registered and not yet active.
	Active   int    `json:"active,omitempty"`
	Waiting  string `json:"waiting,omitempty"` // What the first that is held up waits for.
}

// Done reports whether every child serves.
func (s SplitStanding) Done() bool { return s.Active == s.Total }

func (s *Steps) splitChildren(ctx context.Context, id catalog.ClaimID, phases ...catalog.Phase) ([]catalog.SplitChild, error) {
	claim, err := s.claimIn(ctx, id, phases...)
	if err != nil {
		return nil, err
	}
	return s.catalog.SplitChildren(ctx, claim)
}

func (s *Steps) splitStanding(ctx context.Context, id catalog.ClaimID) (SplitStanding, error) {
	children, err := s.splitChildren(ctx, id, catalog.Working, catalog.Decided)
	standing := SplitStanding{Total: len(children)}
	for _, child := range children {
		switch child.Phase {
		case schemas.SplitLearning:
			standing.Learning++
		case schemas.SplitCaughtUp, schemas.SplitRegistered:
			standing.Ready++
		case schemas.SplitActive:
			standing.Active++
		}
		if standing.Waiting == "" {
			standing.Waiting = child.Note
		}
	}
	return standing, err
}

// ClaimSplit doubles a tenant's count. It returns no claim if the tenant has the count already.
func (s *Steps) ClaimSplit(ctx context.Context, in schemas.SplitInput) (catalog.ClaimID, error) {
	claim, err := s.catalog.ClaimSplit(ctx, holder(ctx), in)
	return claim.ID, err
}

// CreateChildren has the next healthy parents create their children, and starts again those
// whose ballot has changed. With nothing to do, it waits a while for that to change, unless it
// waits for something other than its workflow knows.
func (s *Steps) CreateChildren(ctx context.Context, id catalog.ClaimID, known string) (SplitStanding, error) {
	for began := time.Now(); ; {
		if err := s.catalog.CreateChildren(ctx, id, fanOut); err != nil {
			return SplitStanding{}, err
		}
		standing, err := s.splitStanding(ctx, id)
		if err != nil || standing.Done() || standing.Learning+standing.Ready > 0 || standing.Waiting != known || time.Since(began) > splitPatience {
			return standing, err
		}
		if err := sleep(ctx, splitRetryPause); err != nil {
			return standing, err
		}
	}
}

// onChildren does work on the children that are in one of the phases. A failure that can pass
// holds up only its own child, and is left as that one's note for the next round.
func (s *Steps) onChildren(ctx context.Context, id catalog.ClaimID, work func(context.Context, *catalog.SplitChild) error, phases ...schemas.SplitPhase) (SplitStanding, error) {
	children, err := s.splitChildren(ctx, id, catalog.Working, catalog.Decided)
	if err != nil {
		return SplitStanding{}, err
	}
	var group errgroup.Group
	group.SetLimit(fanOut)
	for _, child := range children {
		if slices.Contains(phases, child.Phase) {
			group.Go(func() error {
				err := work(ctx, &child)
				return s.noteSetback(ctx, child, err)
			})
		}
	}
	if err := group.Wait(); err != nil {
		return SplitStanding{}, err
	}
	return s.splitStanding(ctx, id)
}

func (s *Steps) noteSetback(ctx context.Context, child catalog.SplitChild, setback error) error {
	if setback == nil || ctx.Err() != nil || !schemas.Retryable(setback) && schemas.CodeOf(setback) != schemas.CodeStale {
		return setback
	}
	slog.WarnContext(ctx, "the split of a partition is held up", "partition", child.ParentRef(), "phase", child.Phase, "error", setback)
	note := fmt.Sprintf("partition %d to get past this: %s", child.Parent, setback)
	if err := s.catalog.NoteChild(ctx, child, note); err != nil && schemas.CodeOf(err) != schemas.CodeStale {
		return err
	}
	return sleep(ctx, splitRetryPause)
}

// FinishSplit takes the remaining children through all their phases. It is for a split that is
// past its point of no return, and whose workflow has failed or died.
func (s *Steps) FinishSplit(ctx context.Context, id catalog.ClaimID) error {
	if _, err := s.claimIn(ctx, id, catalog.Decided); err != nil {
		return err
	}
	for known := ""; ; {
		standing, err := s.CreateChildren(ctx, id, known)
		if err != nil || standing.Done() {
			return err
		}
		if known = standing.Waiting; known != "" {
			progress(ctx, "waiting for "+known)
		}
		if _, err := s.AwaitChildren(ctx, id); err != nil {
			return err
		}
		if _, err := s.RegisterChildren(ctx, id); err != nil {
			return err
		}
	}
}

// DiscardChildren restores the old count, and has every replica drop its child.
func (s *Steps) DiscardChildren(ctx context.Context, id catalog.ClaimID) error {
	if err := s.catalog.UndoSplit(ctx, id); err != nil {
		return err
	}
	children, err := s.splitChildren(ctx, id, catalog.Undoing)
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(fanOut)
	for _, child := range children {
		if child.Attempts > 0 {
			group.Go(func() error { return s.deliverPending(ctx, child.ParentRef()) })
		}
	}
	return group.Wait()
}

// deliverPending makes one attempt at each of a partition's pending locations, unless a move has claimed it.
func (s *Steps) deliverPending(ctx context.Context, ref schemas.PartitionRef) error {
	nodes, err := s.catalog.PendingPageservers(ctx, ref)
	if err != nil {
		return err
	}
	p, free, err := s.catalog.Unclaimed(ctx, ref)
	if err != nil || !free {
		return err
	}
	for _, node := range nodes {
		if err := s.deliver(ctx, p, node); err != nil {
			return err
		}
	}
	return nil
}

// PlanSpread returns the relocations of a split's children that even its tenant out over the pageservers.
func (s *Steps) PlanSpread(ctx context.Context, id catalog.ClaimID) (moves []schemas.RelocateInput, err error) {
	claim, err := s.claimIn(ctx, id, catalog.Decided)
	if err != nil {
		return nil, err
	}
	tenant, err := s.catalog.FindTenant(ctx, claim.Tenant.String())
	if err != nil {
		return nil, err
	}
	partitions, err := s.catalog.Partitions(ctx, claim.Tenant)
	if err != nil {
		return nil, err
	}
	scheduler, err := s.catalog.Scheduler(ctx, partitions)
	if err != nil {
		return nil, err
	}
	for _, child := range partitions[len(partitions)/2:] {
		if to := scheduler.Disperse(child); to != 0 {
			moves = append(moves, schemas.RelocateInput{Tenant: tenant.Name, Partition: child.Ref.Index, To: to})
		}
	}
	return moves, nil
}
