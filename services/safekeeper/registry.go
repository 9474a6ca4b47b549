package safekeeper

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

// checkpointInterval bounds how far a stored commit LSN trails, and so what recovery scans.
const checkpointInterval = 2 * time.Second

// registry holds the timelines that are open. Each is opened at its first use, so a
// start takes no longer for having many, and a damaged one stops no other.
type registry struct {
	store *walstore.Store
	// A stripe is held while one of its timelines is opened, created or deleted.
	stripes [64]sync.Mutex

	mu     sync.Mutex
	open   map[schemas.TimelineRef]*timeline
	closed bool // Changed only with every stripe held.
}

func newRegistry(store *walstore.Store) *registry {
	return &registry{store: store, open: map[schemas.TimelineRef]*timeline{}}
}

// exclusively runs change with the timeline if it is open, and else with nil.
func (r *registry) exclusively(ref schemas.TimelineRef, change func(*timeline) error) error {
	stripe := &r.stripes[int(ref.Timeline[0])%len(r.stripes)]
	stripe.Lock()
	defer stripe.Unlock()
	if r.closed {
		return errShutDown
	}
	r.mu.Lock()
	t := r.open[ref]
	r.mu.Unlock()
	return change(t)
}

func (r *registry) get(ref schemas.TimelineRef) (found *timeline, err error) {
	err = r.exclusively(ref, func(t *timeline) error {
		if found = t; found != nil {
			return nil
		}
		if found, err = openTimeline(r.store, ref); err != nil {
			return err
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.open[ref] = found
		return nil
	})
	return found, err
}

func (r *registry) create(ref schemas.TimelineRef, origin schemas.LogOrigin, conf schemas.Configuration) error {
	return r.exclusively(ref, func(*timeline) error {
		existing, err := r.store.Control(ref)
		if schemas.CodeOf(err) == schemas.CodeNotFound {
			return r.store.Create(ref, origin, conf)
		}
		if err == nil && existing.Origin != origin {
			return schemas.Errorf(schemas.CodeConflict, "timeline %s exists with the origin %+v, not %+v: give the new one another id", ref, existing.Origin, origin)
		}
		return err
	})
}

func (r *registry) delete(ref schemas.TimelineRef, generation schemas.Generation) error {
	return r.exclusively(ref, func(t *timeline) error {
		if t != nil {
			if err := t.retire(generation); err != nil {
				return err
			}
			r.mu.Lock()
			delete(r.open, ref)
			r.mu.Unlock()
			return r.store.Delete(ref, generation)
		}
		control, err := r.store.Control(ref)
		if err == nil {
			err = checkDeletion(control, generation)
		}
		if err != nil && schemas.CodeOf(err) != schemas.CodeNotFound {
			return err
		}
		return r.store.Delete(ref, generation)
	})
}

func checkDeletion(control walstore.Control, generation schemas.Generation) error {
	if present := control.State.Conf.Generation; present > generation {
		return schemas.Errorf(schemas.CodeStale, "timeline %s is at generation %d, not %d: read its configuration again", control.Timeline, present, generation)
	}
	return nil
}

func (r *registry) all() []*timeline {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.open))
}

func (r *registry) keepCheckpointing(ctx context.Context) error {
	ticker := time.NewTicker(checkpointInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		for _, t := range r.all() {
			if err := t.checkpoint(); err != nil {
				return err
			}
		}
	}
}

func (r *registry) close() (err error) {
	for i := range r.stripes {
		r.stripes[i].Lock()
		defer r.stripes[i].Unlock()
	}
	r.closed = true
	for _, t := range r.all() {
		err = errors.Join(err, t.checkpoint())
		t.close()
	}
	return err
}
