package safekeeper

import (
	"context"
	"math"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

// unpinned is where the lowest cursor stands when there is none.
const unpinned = schemas.LSN(math.MaxUint64)

// view is what can be known of a timeline without waiting for its disk.
type view struct {
	walstore.Extent
	commit    schemas.LSN
	conf      schemas.Configuration
	horizon   schemas.LSN
	proposers int
	tail      bool      // The log goes on past commit.
	used      time.Time // When a proposer or a cursor last came or left.
}

// stored returns how far the object store holds the log.
func (v view) stored() schemas.LSN { return max(v.Offloaded, v.Partial.End) }

func (t *timeline) look() view {
	t.viewMu.Lock()
	defer t.viewMu.Unlock()
	return t.view
}

// publish runs under mu, after each use of the acceptor.
func (t *timeline) publish() {
	state, end := t.acceptor.State(), t.End()
	t.viewMu.Lock()
	defer t.viewMu.Unlock()
	if t.changed != nil && (state.Commit > t.view.commit || state.Conf.Generation > t.view.conf.Generation) {
		close(t.changed)
		t.changed = nil
	}
	t.view.commit, t.view.conf, t.view.tail = state.Commit, state.Conf, end > state.Commit
}

// await returns the view once it has a commit LSN past lsn or a generation past
// generation, or patience, ctx or the timeline has run out.
func (t *timeline) await(ctx context.Context, lsn schemas.LSN, generation schemas.Generation, patience time.Duration) view {
	t.viewMu.Lock()
	if t.view.commit > lsn || t.view.conf.Generation > generation {
		defer t.viewMu.Unlock()
		return t.view
	}
	if t.changed == nil {
		t.changed = make(chan struct{})
	}
	changed := t.changed
	t.viewMu.Unlock()
	select {
	case <-changed:
	case <-time.After(patience):
	case <-ctx.Done():
	case <-t.alive.Done():
	}
	return t.look()
}

// countProposer notes that one has come, with 1, or gone, with -1.
func (t *timeline) countProposer(change int) {
	t.viewMu.Lock()
	defer t.viewMu.Unlock()
	t.view.proposers, t.view.used = t.view.proposers+change, time.Now()
}

// reshape changes the Extent, and stores it with the commit LSN. change is given the
// lowest cursor's position, and no cursor is opened between that and its effect.
func (t *timeline) reshape(change func(extent *walstore.Extent, pinned schemas.LSN)) error {
	return t.onDisk(func() error {
		t.viewMu.Lock()
		before := t.control.State.Commit
		t.control.State.Commit = max(before, t.view.commit)
		pinned := unpinned
		for c := range t.cursors {
			pinned = min(pinned, c.at)
		}
		change(&t.view.Extent, pinned)
		extent := t.view.Extent
		t.viewMu.Unlock()
		if extent == t.control.Extent && before == t.control.State.Commit {
			return nil
		}
		t.control.Extent = extent
		return t.writeControl()
	})
}

// setHorizon stores a horizon once it has entered another segment, since only whole ones are pruned.
func (t *timeline) setHorizon(lsn schemas.LSN) error {
	if lsn = walstore.Floor(t.origin, lsn); lsn <= max(t.look().horizon, t.origin.Start) {
		return nil
	}
	return t.onDisk(func() error {
		t.control.Horizon = max(t.control.Horizon, lsn)
		t.viewMu.Lock()
		t.view.horizon = t.control.Horizon
		t.viewMu.Unlock()
		return t.writeControl()
	})
}
