package safekeeper

import (
	"context"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/safekeeper/internal/archive"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

const (
	// storeTimeout bounds the transfer of one segment.
	storeTimeout = 2 * time.Minute
	// maxUploads keeps one timeline's backlog from holding up the others.
	maxUploads = 8
)

// lazyStore is opened at its first use, so that a safekeeper starts while it is down.
type lazyStore struct {
	open    func(context.Context) (objectstore.Store, error)
	opened  atomic.Pointer[objectstore.Store]
	opening chan struct{} // Holds a value during an attempt, so that the store is opened once.
}

func (l *lazyStore) get(ctx context.Context) (objectstore.Store, error) {
	if store := l.opened.Load(); store != nil {
		return *store, nil
	}
	select {
	case l.opening <- struct{}{}:
		defer func() { <-l.opening }()
	case <-ctx.Done():
		return nil, schemas.Errorf(schemas.CodeUnavailable, "the object store has not answered yet: %w", ctx.Err())
	}
	if store := l.opened.Load(); store != nil {
		return *store, nil
	}
	store, err := l.open(ctx)
	if err == nil {
		l.opened.Store(&store)
	}
	return store, err
}

// withArchive gives use a timeline's objects, for one transfer.
func (s *server) withArchive(ctx context.Context, ref schemas.TimelineRef, origin schemas.LogOrigin, use func(context.Context, archive.Archive) error) error {
	if s.store == nil {
		return schemas.Errorf(schemas.CodeUnavailable, "safekeeper %d has no object store: start it with the --store that it had", s.config.ID)
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	store, err := s.store.get(ctx)
	if err != nil {
		return err
	}
	return use(ctx, archive.Archive{Store: store, Node: s.config.ID, Timeline: ref, Origin: origin})
}

// offload does a round of work with the object store: it copies what is due, prunes,
// and deletes what is of no more use.
func (s *server) offload(ctx context.Context, t *timeline, due chores) error {
	var listing archive.Listing
	err := s.withArchive(ctx, t.ref, t.origin, func(ctx context.Context, a archive.Archive) (err error) {
		listing, err = a.List(ctx)
		return err
	})
	if err != nil {
		return err
	}
	// WAL below the horizon is in the store as layers, and a copy would only be deleted.
	if err := t.prune(); err != nil {
		return err
	}
	if err := s.offloadWhole(ctx, t, listing, due.whole); err != nil {
		return err
	}
	return s.withArchive(ctx, t.ref, t.origin, func(ctx context.Context, a archive.Archive) error {
		if v := t.look(); v.stored() < due.partial && v.Offloaded == walstore.Floor(t.origin, v.commit) {
			if v.Partial.End != 0 { // It may be newer than the listing.
				listing[a.Partial(v.Partial).Key] = 0
			}
			partial := walstore.Partial{End: v.commit, Nonce: rand.Uint64()}
			if err := s.upload(ctx, t, a, a.Partial(partial)); err != nil {
				return err
			}
			if err := t.reshape(func(e *walstore.Extent, _ schemas.LSN) { e.Partial = partial }); err != nil {
				return err
			}
		}
		return a.Sweep(ctx, listing, t.look().Extent)
	})
}

// offloadWhole counts the segments that are listed, and uploads the others that end by limit.
func (s *server) offloadWhole(ctx context.Context, t *timeline, listing archive.Listing, limit schemas.LSN) error {
	v, uploads := t.look(), 0
	offloaded := v.Offloaded
	for more := true; more && walstore.Ceiling(t.origin, offloaded) <= v.commit; {
		err := s.withArchive(ctx, t.ref, t.origin, func(ctx context.Context, a archive.Archive) error {
			object := a.Whole(offloaded)
			if !a.Listed(listing, object) {
				if more = object.To <= limit && uploads < maxUploads; !more {
					return nil
				}
				uploads++
				if err := s.upload(ctx, t, a, object); err != nil {
					return err
				}
			}
			offloaded = object.To
			return nil
		})
		if err != nil {
			return err
		}
	}
	if offloaded == v.Offloaded {
		return nil
	}
	// The partial object goes now, and so it must not be the only sound copy of anything.
	if err := s.restore(ctx, t, v.Offloaded); err != nil {
		return err
	}
	return t.reshape(func(e *walstore.Extent, _ schemas.LSN) { e.Offloaded, e.Partial = offloaded, walstore.Partial{} })
}

// upload needs no cursor: only upkeep prunes and evicts, and this is part of it.
func (s *server) upload(ctx context.Context, t *timeline, a archive.Archive, object archive.Object) error {
	if err := s.restore(ctx, t, object.From); err != nil {
		return err
	}
	var segment *os.File
	err := t.onDisk(func() (err error) {
		segment, err = walstore.OpenSegment(t.dir, t.origin, object.From)
		return err
	})
	if err != nil {
		return err
	}
	defer segment.Close()
	if err := a.Put(ctx, object, segment); err != nil {
		return err
	}
	s.metrics.offloaded.Add(ctx, int64(object.To-object.From))
	return nil
}

// sweepLitter deletes this member's partial objects of the timelines that it has lost.
func (s *server) sweepLitter(ctx context.Context) error {
	refs, err := s.timelines.store.Litter()
	for _, ref := range refs[:min(len(refs), maxSweeps)] {
		// A copy that comes back after this look uploads nothing before the next pass.
		if _, absence := s.timelines.get(ref); s.store != nil && schemas.CodeOf(absence) == schemas.CodeNotFound {
			err = s.withArchive(ctx, ref, schemas.LogOrigin{}, func(ctx context.Context, a archive.Archive) error {
				listing, err := a.List(ctx)
				if err != nil {
					return err
				}
				return a.Sweep(ctx, listing, walstore.Extent{})
			})
		}
		if err != nil {
			break
		}
		err = s.timelines.store.Swept(ref)
	}
	return err
}
