package safekeeper

import (
	"context"
	"errors"
	"io"
	"log/slog"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/safekeeper/internal/archive"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

// prune removes the whole segments that nobody needs.
func (t *timeline) prune() error {
	var from, to schemas.LSN
	err := t.reshape(func(e *walstore.Extent, pinned schemas.LSN) {
		limit := consensus.PruneLimit(t.control.State, min(t.view.horizon, pinned))
		from, to = e.Oldest, max(e.Oldest, walstore.Floor(t.origin, limit))
		e.Oldest, e.Local, e.Offloaded = to, max(e.Local, to), max(e.Offloaded, to)
		if e.Partial.End <= e.Offloaded {
			e.Partial = walstore.Partial{}
		}
	})
	if err != nil || from == to {
		return err
	}
	// This also waits for a Fetch that began before.
	err = t.locked(func() error {
		if t.log != nil {
			t.log.CloseReader()
		}
		return nil
	})
	if err != nil {
		return err
	}
	return t.onDisk(func() error { return walstore.Prune(t.dir, t.origin, to) })
}

// evict drops the log's files, if it is still idle and still ends at verified.
func (t *timeline) evict(verified schemas.LSN) (evicted bool, err error) {
	err = t.locked(func() error {
		end := t.End()
		err := t.reshape(func(e *walstore.Extent, pinned schemas.LSN) {
			if evicted = end == verified && t.view.stored() == end && t.view.proposers == 0 && pinned == unpinned; evicted {
				e.Local, e.Evicted = end, true
			}
		})
		if err != nil || !evicted {
			return err
		}
		t.log.Close()
		t.log = nil
		return walstore.Evict(t.dir)
	})
	return evicted, err
}

// wake lets an evicted log be written again, from its end on. It needs nothing from the
// object store, so that no commit ever waits for that. The caller holds mu.
func (t *timeline) wake() error {
	if t.log != nil {
		return nil
	}
	end := t.End()
	if end == t.origin.Start { // No restore will ever write this one's preamble.
		filler, err := walstore.Fill(t.dir, t.origin, end)
		if err == nil {
			err = filler.Close()
		}
		if err != nil {
			return err
		}
	}
	log, err := walstore.OpenLog(t.dir, t.origin, end, end)
	if err != nil {
		return err
	}
	t.log = log
	return t.reshape(func(e *walstore.Extent, _ schemas.LSN) { e.Evicted = false })
}

// restore fetches back what eviction dropped, from the segment of from on. The caller
// keeps that from being evicted again.
func (s *server) restore(ctx context.Context, t *timeline, from schemas.LSN) error {
	if from >= t.look().Local {
		return nil
	}
	for _, turn := range []chan struct{}{t.restoring, s.restores} {
		select {
		case turn <- struct{}{}:
			defer func() { <-turn }()
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	for v := t.look(); v.Local > max(from, v.Oldest); v = t.look() {
		if err := s.restoreSegment(ctx, t, v.Extent); err != nil {
			return schemas.Errorf(schemas.CodeUnavailable, "safekeeper %d cannot fetch back the evicted WAL of timeline %s: %w", s.config.ID, t.ref, err)
		}
	}
	return nil
}

// restoreSegment fetches the segment that ends the gap below extent.Local.
func (s *server) restoreSegment(ctx context.Context, t *timeline, extent walstore.Extent) error {
	return s.withArchive(ctx, t.ref, t.origin, func(ctx context.Context, a archive.Archive) error {
		whole := a.Whole(extent.Local - 1)
		object := whole
		if whole.To > extent.Offloaded {
			object = a.Partial(extent.Partial)
		}
		err := t.refill(ctx, a, object, extent.Local)
		// A peer may have offloaded the whole segment since.
		if object != whole && lost(err) && t.refill(ctx, a, whole, extent.Local) == nil {
			return nil
		}
		return err
	})
}

// refill writes an object's WAL below local into the files. Nobody reads it there until it has proved sound.
func (t *timeline) refill(ctx context.Context, a archive.Archive, object archive.Object, local schemas.LSN) error {
	if err := t.locked(t.wake); err != nil {
		return err
	}
	var filler *walstore.Filler
	err := t.onDisk(func() (err error) {
		filler, err = walstore.Fill(t.dir, t.origin, object.From)
		return err
	})
	if err != nil {
		return err
	}
	if err := errors.Join(a.Get(ctx, object, local, filler), filler.Close(), durable.SyncDir(t.dir)); err != nil {
		return err
	}
	return t.reshape(func(e *walstore.Extent, _ schemas.LSN) { e.Local = max(e.Oldest, object.From) })
}

// lost reports whether err says that an object is missing or damaged.
func lost(err error) bool {
	code := schemas.CodeOf(err)
	return code == schemas.CodeNotFound || code == schemas.CodeBroken
}

// recall restores in the background what a proposer has asked for. It will ask again.
func (s *server) recall(t *timeline, from schemas.LSN) {
	if v := t.look(); from < v.Oldest || from >= v.Local || !t.recalling.CompareAndSwap(false, true) {
		return
	}
	s.tasks.start(func(ctx context.Context) {
		defer t.recalling.Store(false)
		c := t.pin(from)
		defer c.close()
		if err := s.checked(s.restore(ctx, t, from)); err != nil && ctx.Err() == nil {
			slog.Warn("Cannot help a lagging member", "error", err)
			sleep(ctx, s.config.tick())
		}
	})
}

// verify reads back every object that an eviction would rely on, and writes again those
// that are missing or damaged. It returns how far they reach.
func (s *server) verify(ctx context.Context, t *timeline) (schemas.LSN, error) {
	v := t.look()
	for at := v.Oldest; at < v.stored(); at = walstore.Ceiling(t.origin, at) {
		err := s.withArchive(ctx, t.ref, t.origin, func(ctx context.Context, a archive.Archive) error {
			object := a.Whole(at)
			if at >= v.Offloaded {
				object = a.Partial(v.Partial)
			}
			err := a.Get(ctx, object, object.To, io.Discard)
			if lost(err) {
				slog.Warn("Offloading WAL again", "error", err)
				err = s.upload(ctx, t, a, object)
				if err == nil {
					err = a.Get(ctx, object, object.To, io.Discard)
				}
			}
			return err
		})
		if err != nil {
			return 0, err
		}
	}
	return v.stored(), nil
}
