package safekeeper

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

const (
	maxRounds = 2 // Timelines that are tended at once.
	maxSweeps = 256
	maxRank   = 2
	// partialFactor is how many times longer each rank waits than the one before it.
	partialFactor = 4
	longestPause  = 30 * time.Second
)

// upkeep is what the passes remember of a timeline. Nothing else touches it.
type upkeep struct {
	owed    schemas.LSN // A commit LSN that the store has not reached, or zero.
	since   time.Time   // When that was seen.
	backoff backoff
}

// backoff spaces out the attempts after a failure.
type backoff struct {
	pause time.Duration // Zero after a success.
	until time.Time
}

func (b *backoff) note(err error, first time.Duration) {
	if err == nil {
		*b = backoff{}
		return
	}
	b.pause = min(max(2*b.pause, first), longestPause)
	b.until = time.Now().Add(b.pause)
}

// chores is what is due for a timeline.
type chores struct {
	whole   schemas.LSN // Upload the segments that end by here.
	partial schemas.LSN // Upload the last segment too, unless the store has reached this.
	evict   bool
}

// keepUp offloads, prunes and evicts, in passes over all timelines. So no two rounds for
// one timeline overlap, even if its copy is replaced.
func (s *server) keepUp(ctx context.Context) error {
	refs, err := s.timelines.store.List()
	if err != nil {
		return err
	}
	for i := 0; i < len(refs) && ctx.Err() == nil; i++ {
		if _, err := s.timelines.get(refs[i]); s.checked(err) != nil {
			slog.Warn("Cannot open a timeline", "timeline", refs[i], "error", err)
		}
	}
	var litter backoff
	for ; ctx.Err() == nil; sleep(ctx, s.config.tick()) {
		var rounds errgroup.Group
		rounds.SetLimit(maxRounds)
		for _, t := range s.timelines.all() {
			if due, some := s.due(t, time.Now()); some {
				rounds.Go(func() error {
					s.tend(ctx, t, due)
					return nil
				})
			}
		}
		_ = rounds.Wait()
		if time.Now().After(litter.until) {
			err := s.sweepLitter(ctx)
			if litter.note(err, s.config.tick()); err != nil {
				s.noteOutcome(ctx, err)
			}
		}
	}
	return nil
}

// due decides what to do. The member of rank 0 uploads each segment as it fills. The
// others wait their turn, and then mostly find that it is there.
func (s *server) due(t *timeline, now time.Time) (due chores, some bool) {
	v, u := t.look(), &t.upkeep
	prunable := walstore.Floor(t.origin, min(v.horizon, v.commit)) > v.Oldest
	if now.Before(u.backoff.until) {
		return due, false
	}
	if s.store == nil {
		return due, prunable
	}
	if u.owed <= v.stored() {
		u.owed, u.since = v.commit, now
	}
	rank, waited, patience := rankOf(s.config.ID, t.ref, v.conf), now.Sub(u.since), s.config.OffloadAfter
	switch {
	case rank == 0:
		due.whole = v.commit
	case waited >= time.Duration(rank)*patience:
		due.whole = u.owed
	}
	for range rank {
		patience *= partialFactor
	}
	if waited >= patience {
		due.whole, due.partial = v.commit, u.owed
	}
	if due.evict = !v.Evicted && !v.tail && v.proposers == 0 && now.Sub(v.used) >= s.config.EvictAfter; due.evict {
		due.whole, due.partial = v.commit, v.commit
	}
	return due, prunable || due.evict || u.backoff.pause > 0 || due.partial > v.stored() || due.whole >= walstore.Ceiling(t.origin, v.Offloaded)
}

// rankOf orders a timeline's members, differently for each timeline.
func rankOf(id schemas.NodeID, ref schemas.TimelineRef, conf schemas.Configuration) int {
	i := slices.Index(conf.Members, id)
	if i < 0 {
		return maxRank
	}
	return min((i+int(ref.Timeline[1]))%len(conf.Members), maxRank)
}

func (s *server) tend(ctx context.Context, t *timeline, due chores) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.alive, cancel)()
	err := s.checked(s.round(ctx, t, due))
	if t.upkeep.backoff.note(err, s.config.tick()); t.alive.Err() == nil {
		s.noteOutcome(ctx, err)
	}
}

func (s *server) round(ctx context.Context, t *timeline, due chores) error {
	if s.store == nil {
		return t.prune()
	}
	if err := s.offload(ctx, t, due); err != nil {
		return err
	}
	if v := t.look(); !due.evict || v.stored() < v.commit {
		return nil
	}
	verified, err := s.verify(ctx, t)
	if err != nil {
		return err
	}
	evicted, err := t.evict(verified)
	if evicted {
		s.metrics.evictions.Add(ctx, 1)
	}
	return err
}

// noteOutcome counts a failure, and logs the first of each spell.
func (s *server) noteOutcome(ctx context.Context, err error) {
	if ctx.Err() != nil {
		return
	}
	if err != nil {
		s.metrics.failures.Add(ctx, 1)
	}
	if was := s.failing.Swap(err != nil); err != nil && !was {
		slog.Warn("Cannot offload or prune WAL. Commits go on, and the disk fills", "error", err)
	}
}
