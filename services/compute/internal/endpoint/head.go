package endpoint

import (
	"context"
	"fmt"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/postmaster"
)

const (
	headTimeout = 15 * time.Second
	// wantTimeout leaves time for the WAL writer, which flushes every 200 ms.
	wantTimeout = 3 * time.Second
	wantPoll    = 2 * time.Millisecond
)

// Head returns an LSN at or after every commit that was acknowledged before the call, and
// after the record of every ALTER SYSTEM. If the live PostgreSQL may have written up to
// want, it gives that a moment to commit.
func (s *Supervisor) Head(ctx context.Context, route schemas.SafekeeperRoute, want schemas.LSN) (schemas.LSN, error) {
	bounded, cancel := context.WithTimeout(ctx, headTimeout)
	defer cancel()
	head, err := s.head(bounded, route, want)
	if err != nil && bounded.Err() != nil {
		return 0, schemas.Errorf(schemas.CodeUnavailable,
			"no quorum of safekeepers has confirmed the head of %s: %w: check them with `varve safekeeper list`", s.ref, err)
	}
	return head, err
}

func (s *Supervisor) head(ctx context.Context, route schemas.SafekeeperRoute, want schemas.LSN) (schemas.LSN, error) {
	for {
		if err := s.lockElections(ctx); err != nil {
			return 0, err
		}
		live, _ := s.liveInstance()
		if live == nil {
			defer s.unlockElections()
			return s.headByElection(ctx, route)
		}
		s.unlockElections()

		live.awaitSettings(ctx)
		live.awaitCommit(ctx, want)
		head, err := live.proposer.Head(ctx)
		if err == nil || ctx.Err() != nil {
			return head, err
		}
		// That proposer has ended, and its instance is on the way out.
		if err := s.awaitRetirement(ctx, live); err != nil {
			return 0, err
		}
	}
}

func (s *Supervisor) headByElection(ctx context.Context, route schemas.SafekeeperRoute) (schemas.LSN, error) {
	proposer, err := s.env.Elect(ctx, s.ref, route, func(schemas.LSN) {})
	if err != nil {
		return 0, fmt.Errorf("cannot hold an election: %w", err)
	}
	defer proposer.Close()
	return proposer.Start(), nil
}

// awaitCommit does not wait for an LSN beyond the segment that PostgreSQL is writing.
func (in *instance) awaitCommit(ctx context.Context, want schemas.LSN) {
	if want <= in.proposer.Committed() || !in.mayHaveWritten(want) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, wantTimeout)
	defer cancel()
	for want > in.proposer.Committed() {
		select {
		case <-time.After(wantPoll):
		case <-in.life.Done():
			return
		case <-ctx.Done():
			return
		}
	}
}

func (in *instance) mayHaveWritten(lsn schemas.LSN) bool {
	select {
	case <-in.feed.Synchronous(): // From now on the instance's fields do not change.
	default:
		return false // No client has been admitted, so none can know of a later LSN.
	}
	newest, err := postmaster.NewestSegment(in.home, in.origin.SegmentSize)
	return err == nil && lsn <= newest+schemas.LSN(in.origin.SegmentSize)
}

func (s *Supervisor) awaitRetirement(ctx context.Context, in *instance) error {
	for {
		live, changed := s.liveInstance()
		if live != in {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *Supervisor) liveInstance() (*instance, <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.live, s.changed
}

func (s *Supervisor) lockElections(ctx context.Context) error {
	select {
	case s.elections <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Supervisor) unlockElections() { <-s.elections }
