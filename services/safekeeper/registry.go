package safekeeper

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

// checkpointInterval bounds how far a stored commit LSN trails, and so what recovery scans.
const checkpointInterval = 2 * time.Second

// registry holds the timelines that are open. Each is opened in the background or at its
// first use, so a start takes no longer for having many, and a damaged one stops no other.
type registry struct {
	node  schemas.NodeID
	store *walstore.Store
	// A stripe is held while one of its timelines is opened, created, replaced or deleted.
	stripes [64]sync.Mutex

	mu     sync.Mutex
	open   map[schemas.TimelineRef]*timeline
	closed bool // Changed only with every stripe held.
}

func newRegistry(node schemas.NodeID, store *walstore.Store) *registry {
	return &registry{node: node, store: store, open: map[schemas.TimelineRef]*timeline{}}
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
	err = r.exclusively(ref, func(t *timeline) (err error) {
		if found = t; found == nil {
			found, err = r.load(ref)
		}
		return err
	})
	return found, err
}

// load and forget run within exclusively.
func (r *registry) load(ref schemas.TimelineRef) (*timeline, error) {
	t, err := openTimeline(r.store, ref)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.open[ref] = t
	return t, nil
}

func (r *registry) forget(ref schemas.TimelineRef) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.open, ref)
}

// apply is timeline.apply on the copy that is there, even if a pull has just replaced it.
func (r *registry) apply(ref schemas.TimelineRef, change func(*consensus.Acceptor) error) (client.Status, error) {
	t, err := r.get(ref)
	if err != nil {
		return client.Status{}, err
	}
	status, err := t.apply(change)
	if errors.Is(err, errReplaced) {
		return r.apply(ref, change)
	}
	return status, err
}

func (r *registry) create(ref schemas.TimelineRef, origin schemas.LogOrigin, conf schemas.Configuration) error {
	return r.exclusively(ref, func(*timeline) error {
		existing, err := r.store.Control(ref)
		if err == nil {
			return checkOrigin(ref, existing.Origin, origin)
		}
		if schemas.CodeOf(err) != schemas.CodeNotFound {
			return err
		}
		if err = r.store.Create(ref, origin, conf); err == nil {
			_, err = r.load(ref) // Upkeep and pulls know only of what is open.
		}
		return err
	})
}

func checkOrigin(ref schemas.TimelineRef, held, offered schemas.LogOrigin) error {
	if held != offered {
		return schemas.Errorf(schemas.CodeConflict, "timeline %s exists with the origin %+v, not %+v: give the new one another id", ref, held, offered)
	}
	return nil
}

// delete removes a timeline if check allows it at the generation that it has. That is
// zero if it is absent or its control file is damaged, since then it has no say in any.
func (r *registry) delete(ref schemas.TimelineRef, stone walstore.Tombstone, check func(held schemas.Generation) error) error {
	return r.exclusively(ref, func(t *timeline) error {
		if t == nil {
			control, err := r.store.Control(ref)
			if code := schemas.CodeOf(err); err == nil || code == schemas.CodeNotFound || code == schemas.CodeBroken {
				err = check(control.State.Conf.Generation)
			}
			if err != nil {
				return err
			}
			return r.store.Delete(ref, stone)
		}
		err := t.locked(func() error {
			if err := check(t.acceptor.State().Conf.Generation); err != nil {
				return err
			}
			t.retire(schemas.Errorf(schemas.CodeNotFound, "timeline %s has been removed from safekeeper %d: check the branch with `varve branch show`", ref, r.node))
			return nil
		})
		if err != nil {
			return err
		}
		r.forget(ref)
		return r.store.Delete(ref, stone)
	})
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
