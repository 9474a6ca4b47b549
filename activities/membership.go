package activities

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	// changeFanOut bounds the timelines of a batch that one step works on at a time.
	changeFanOut = 16
	// changeTimeout bounds one attempt at one timeline. A pull goes on without its caller.
	changeTimeout = 20 * time.Second
	pingTimeout   = 2 * time.Second
)

// change is one timeline of a batch, with the addresses of its present and desired sets.
type change struct {
	catalog.Change
	book catalog.SafekeeperBook
}

func (c *change) onSafekeepers() safekeeper.Change {
	everyone := c.Configuration
	everyone.NewMembers = c.Desired
	return safekeeper.Change{Timeline: c.Ref, Configuration: c.Configuration, Nodes: c.book.Route(everyone).Nodes}
}

// advance takes a step for each timeline of a batch that is at from, and records which have
// passed it. So a retry works only on the rest, and a late attempt finds nothing to do.
func (s *Steps) advance(ctx context.Context, id catalog.ClaimID, from, to catalog.Stage, step func(context.Context, *change) error) error {
	changes, err := s.catalog.Changes(ctx, id, from)
	if err != nil || len(changes) == 0 {
		return err
	}
	book, err := s.catalog.SafekeeperBook(ctx)
	if err != nil {
		return err
	}
	var (
		group   errgroup.Group
		mu      sync.Mutex
		passed  []catalog.Change
		failure error
	)
	group.SetLimit(changeFanOut)
	for _, stored := range changes {
		group.Go(func() error {
			attempt, cancel := context.WithTimeout(ctx, changeTimeout)
			defer cancel()
			c := &change{Change: stored, book: book}
			err := step(attempt, c)
			progress(ctx, "reached "+c.Name)
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				passed = append(passed, c.Change)
			} else if !schemas.Retryable(failure) { // One that may pass is worth another attempt.
				failure = fmt.Errorf("%s: %w", c.Name, err)
			}
			return nil
		})
	}
	_ = group.Wait() // None fails.
	if err := s.catalog.Advance(ctx, id, from, to, passed); err != nil {
		return err
	}
	return failure
}

// PingNewSet requires an answer from each safekeeper that is to join, and from a majority
// of either set. Each is asked once for the whole batch.
func (s *Steps) PingNewSet(ctx context.Context, id catalog.ClaimID) error {
	var pings sync.Map
	return s.advance(ctx, id, catalog.StageClaimed, catalog.StagePinged, func(_ context.Context, c *change) error {
		answer := func(node schemas.NodeID) error {
			ping, _ := pings.LoadOrStore(node, sync.OnceValue(func() error { return s.ping(ctx, node, c.Ref) }))
			return ping.(func() error)()
		}
		for _, node := range c.Desired {
			if slices.Contains(c.Configuration.Members, node) {
				continue
			}
			if err := answer(node); err != nil {
				return err
			}
		}
		if err := majorityAnswers(c.Desired, answer); err != nil {
			return err
		}
		return majorityAnswers(c.Configuration.Members, answer)
	})
}

func (s *Steps) ping(ctx context.Context, id schemas.NodeID, ref schemas.TimelineRef) error {
	return s.call(ctx, schemas.RoleSafekeeper, id, func(ctx context.Context, node schemas.Node) error {
		ctx, cancel := context.WithTimeout(ctx, pingTimeout)
		defer cancel()
		_, err := safekeeper.New(node, s.token).Status(ctx, ref)
		if code := schemas.CodeOf(err); code == schemas.CodeNotFound || code == schemas.CodeBroken {
			return nil // It has answered.
		}
		return err
	})
}

func majorityAnswers(set []schemas.NodeID, answer func(schemas.NodeID) error) (last error) {
	missing := len(set)/2 + 1
	for _, node := range set {
		if err := answer(node); err != nil {
			last = err
		} else if missing--; missing == 0 {
			return nil
		}
	}
	return fmt.Errorf("no majority of the safekeepers %v answers: %w", set, last)
}

// CopyAhead has the new set pull the log while commits do not yet depend on it.
func (s *Steps) CopyAhead(ctx context.Context, id catalog.ClaimID) error {
	return s.advance(ctx, id, catalog.StagePinged, catalog.StageCopied, func(ctx context.Context, c *change) error {
		// A tombstone refuses this generation, but not the joint one. A rival fails the CAS.
		if err := safekeeper.Prefetch(ctx, s.token, c.onSafekeepers(), c.Desired); schemas.CodeOf(err) != schemas.CodeStale {
			return err
		}
		return nil
	})
}

// StoreJoint is the first compare-and-swap.
func (s *Steps) StoreJoint(ctx context.Context, id catalog.ClaimID) error {
	return s.catalog.StoreJoint(ctx, id)
}

// FenceOldSet delivers the joint configuration to a majority of the old set, and keeps the
// position and the term that they report.
func (s *Steps) FenceOldSet(ctx context.Context, id catalog.ClaimID) error {
	return s.advance(ctx, id, catalog.StageAnnounced, catalog.StageFenced, func(ctx context.Context, c *change) error {
		point, err := safekeeper.Fence(ctx, s.token, c.onSafekeepers())
		if err != nil {
			return err
		}
		c.Sync, err = json.Marshal(point)
		return err
	})
}

// PullTimelines has the members of the new set that lack the log pull it.
func (s *Steps) PullTimelines(ctx context.Context, id catalog.ClaimID) error {
	return s.advance(ctx, id, catalog.StageFenced, catalog.StagePulled, func(ctx context.Context, c *change) error {
		return safekeeper.Seed(ctx, s.token, c.onSafekeepers())
	})
}

// BumpTerms raises a majority of the new set to the old set's term.
func (s *Steps) BumpTerms(ctx context.Context, id catalog.ClaimID) error {
	return s.advance(ctx, id, catalog.StagePulled, catalog.StageBumped, s.towardsSync(safekeeper.RaiseTerm))
}

// AwaitSync waits until a majority of the new set has reached the old set's position.
func (s *Steps) AwaitSync(ctx context.Context, id catalog.ClaimID) error {
	return s.advance(ctx, id, catalog.StageBumped, catalog.StageSynced, s.towardsSync(safekeeper.AwaitSync))
}

func (s *Steps) towardsSync(step func(context.Context, schemas.Secret, safekeeper.Change, safekeeper.SyncPoint) error) func(context.Context, *change) error {
	return func(ctx context.Context, c *change) error {
		var point safekeeper.SyncPoint
		if err := json.Unmarshal(c.Sync, &point); err != nil {
			return schemas.Errorf(schemas.CodeBroken, "cannot read the sync position from the catalog (%w): start the change again", err)
		}
		return step(ctx, s.token, c.onSafekeepers(), point)
	}
}

// StoreFinal is the second compare-and-swap, and the point of no return.
func (s *Steps) StoreFinal(ctx context.Context, id catalog.ClaimID) error {
	return s.catalog.StoreFinal(ctx, id)
}

// TurnBack returns the timelines that have not reached a stage to their old sets.
func (s *Steps) TurnBack(ctx context.Context, id catalog.ClaimID, before catalog.Stage, why string) (catalog.Tally, error) {
	if err := s.catalog.TurnBack(ctx, id, before, why); err != nil {
		return catalog.Tally{}, err
	}
	return s.catalog.Tally(ctx, id)
}

// DeliverFinal delivers the configuration that ends the change to a majority of its members.
func (s *Steps) DeliverFinal(ctx context.Context, id catalog.ClaimID) error {
	return s.advance(ctx, id, catalog.StageFinal, catalog.StageDelivered, func(ctx context.Context, c *change) error {
		return safekeeper.Announce(ctx, s.token, c.onSafekeepers())
	})
}
