package partition

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

const (
	// compactionsInFlight bounds a process's compactions. A partition runs one at a time.
	compactionsInFlight = 2
	// collectEvery is how often timelines that have no backlog are looked at.
	collectEvery = time.Minute
	// thoroughPasses bounds how often a compaction on demand goes over a timeline.
	thoroughPasses = 4
	// compactRetryPause follows a round that failed.
	compactRetryPause = 2 * time.Second
	// maxLeaseTTL bounds how long a holder that has died keeps garbage.
	maxLeaseTTL = time.Hour
)

// compactor is the part of an Attachment that compacts.
type compactor struct {
	life  context.Context // It ends with the right to commit.
	end   context.CancelFunc
	turn  chan struct{} // The partition's lock.
	slots chan struct{} // The process's.
	due   chan struct{}
}

func newCompactor(ctx context.Context, slots chan struct{}) compactor {
	c := compactor{turn: make(chan struct{}, 1), slots: slots, due: make(chan struct{}, 1)}
	c.life, c.end = context.WithCancel(ctx)
	return c
}

// stop returns once no compaction runs, and none can start.
func (c *compactor) stop() {
	c.end()
	c.turn <- struct{}{}
}

// Compact flushes, waits until cutoffs may move, collects garbage, compacts and commits.
func (a *Attachment) Compact(ctx context.Context) (err error) {
	if _, err := a.Commit(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(a.compactor.life, cancel)()
	select {
	case <-a.grace.done:
	case <-ctx.Done():
		return schemas.Errorf(schemas.CodeUnavailable, "cannot compact partition %s, whose readers have yet to renew their leases: %w", a.location.Partition, ctx.Err())
	}
	// It ends even if writes keep making more work.
	a.mu.RLock()
	rounds := thoroughPasses * (1 + len(a.committed.Layers())/timeline.TilesPerRound)
	a.mu.RUnlock()
	for _, l := range a.childrenFirst() {
		for round, more := 0, true; more && round < rounds; round++ {
			if more, err = a.compact(ctx, l.Timeline, timeline.Thorough); err != nil {
				return err
			}
		}
	}
	_, err = a.commitFiles(ctx)
	return err
}

// Lease keeps a timeline readable from lsn on, for ttl.
func (a *Attachment) Lease(id schemas.TimelineID, holder string, lsn schemas.LSN, ttl time.Duration) error {
	if holder == "" || ttl < 0 || ttl > maxLeaseTTL {
		return schemas.Errorf(schemas.CodeInvalid, "cannot give %q a lease of %s: name a holder, and ask for at most %s", holder, ttl, maxLeaseTTL)
	}
	t, err := a.Timeline(id)
	if err != nil {
		return err
	}
	return t.Lease(holder, lsn, ttl)
}

// filesChanged follows every flush, and every step of a compaction.
func (a *Attachment) filesChanged() {
	a.wake()
	nudge(a.compactor.due)
}

func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// compactUntilEnd compacts a timeline when it has a backlog, and all now and then.
func (a *Attachment) compactUntilEnd() {
	ctx, tick := a.compactor.life, time.NewTicker(collectEvery)
	defer tick.Stop()
	unfinished := map[schemas.TimelineID]bool{}
	for all := false; ctx.Err() == nil; {
		if unfinished = a.compactDue(ctx, all, unfinished); len(unfinished) > 0 {
			nudge(a.compactor.due)
		}
		select {
		case <-a.compactor.due:
			all = false
		case <-tick.C:
			all = true
			a.wake() // For settings that have changed.
		case <-ctx.Done():
		}
	}
}

// compactDue returns the timelines that have work left.
func (a *Attachment) compactDue(ctx context.Context, all bool, unfinished map[schemas.TimelineID]bool) map[schemas.TimelineID]bool {
	left, failed := map[schemas.TimelineID]bool{}, false
	for _, l := range a.childrenFirst() {
		if !all && !unfinished[l.ID] && l.Backlog() < timeline.MergeAt {
			continue
		}
		more, err := a.compact(ctx, l.Timeline, timeline.Routine)
		if err != nil && ctx.Err() == nil {
			metrics.CompactionFailures.Add(ctx, 1)
			a.log.Warn("a compaction failed, and will be tried again", "timeline", l.ID, "error", err)
			failed, more = true, l.Backlog() >= timeline.MergeAt
		}
		if more {
			left[l.ID] = true
		}
	}
	if failed {
		sleep(ctx, compactRetryPause)
	}
	return left
}

// childrenFirst lets a parent gain, in the same pass, from its children's new images.
func (a *Attachment) childrenFirst() []*line {
	return slices.SortedFunc(slices.Values(a.lines()), func(x, y *line) int { return cmp.Compare(y.Depth(), x.Depth()) })
}

func (a *Attachment) compact(ctx context.Context, t *timeline.Timeline, effort timeline.Effort) (more bool, err error) {
	for _, lock := range []chan struct{}{a.compactor.turn, a.compactor.slots} {
		select {
		case lock <- struct{}{}:
			defer func() { <-lock }()
		case <-ctx.Done():
			return false, schemas.Errorf(schemas.CodeUnavailable, "cannot compact partition %s: %w", a.location.Partition, ctx.Err())
		}
	}
	if err := a.config.Scope.Settle(ctx, a.allTimelines); err != nil {
		return false, err
	}
	failure := a.advanceCutoff(ctx, t)
	more, err = t.Compact(ctx, effort)
	if _, missing := a.Timeline(t.ID); missing != nil {
		return false, nil //nolint:nilerr // It was deleted meanwhile.
	}
	return more, errors.Join(failure, err)
}

// advanceCutoff gives up the history that neither gc_horizon, pitr nor a lease keeps.
func (a *Attachment) advanceCutoff(ctx context.Context, t *timeline.Timeline) (err error) {
	if !a.grace.settled() {
		return nil
	}
	settings, format, head, from := a.Settings(), a.env.Format, t.LastRecord(), t.Cutoff()
	_, consistent := t.Files()
	lsn := t.Leased(min(consistent, head-min(head, schemas.LSN(settings.GCHorizon))))
	// A recovery from the store starts where the slowest partition is, which may be a child
	// of whose registration this one has yet to hear.
	if a.partition.latest.Load().Splitting || a.Share().Count > 1 {
		a.mu.RLock()
		lsn = min(lsn, a.floors[t.ID])
		a.mu.RUnlock()
	}
	if lsn > from && settings.PITR > 0 {
		lsn, err = format.LSNAt(ctx, t, from, lsn, time.Now().Add(-settings.PITR))
	}
	if lsn <= from || err != nil {
		return err
	}
	var cutoff remote.Cutoff
	if _, cutoff.LSN, err = format.RecordAt(ctx, t, lsn); err != nil || cutoff.LSN <= from {
		return err
	}
	if cutoff.Time, err = format.TimeAt(ctx, t, cutoff.LSN); err == nil {
		t.Advance(cutoff)
		a.wake()
	}
	return err
}

// keyspace includes the keys that a split has taken since the compaction began: an ingest
// that is under way may still read them.
func (a *Attachment) keyspace(ctx context.Context, r kv.Reader, lsn, oldest schemas.LSN) (kv.Keyspace, error) {
	return a.env.Format.Keyspace(ctx, r, a.config.Scope.Stored(), lsn, oldest)
}
