package partition

import (
	"context"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
)

// warmWait lets a short download end within the call that starts it.
const warmWait = 500 * time.Millisecond

// Warm has a secondary catch up with a manifest now, and reports how far it has come.
// A failure is reported once, and the next call goes on from there.
func (s *Set) Warm(ctx context.Context, ref schemas.PartitionRef, manifest schemas.ManifestRef) (client.Warmth, error) {
	if err := s.Ready(); err != nil {
		return client.Warmth{}, err
	}
	t, _ := s.find(ref)
	if t == nil || t.secondary == nil {
		return client.Warmth{}, schemas.Errorf(schemas.CodeConflict, "pageserver %d is not a secondary of partition %s: set its location first", s.env.Node, ref)
	}
	if err := t.wait(ctx, t.reached.done); err != nil {
		return client.Warmth{}, err
	}
	w := t.secondary.want(manifest)
	select {
	case <-w.done:
	case <-time.After(warmWait):
	case <-ctx.Done():
	case <-t.life.Done():
	}
	if t.reached.err != nil || t.life.Err() != nil {
		return client.Warmth{}, schemas.Errorf(schemas.CodeUnavailable, "partition %s is changing its location", ref)
	}
	done, warmth := w.settled(), t.secondary.report()
	if warmth.Done = done && w.err == nil; !done {
		return warmth, nil
	}
	t.secondary.forget(w)
	if schemas.CodeOf(w.err) == schemas.CodeNotFound {
		return warmth, schemas.Errorf(schemas.CodeUnavailable, "a later commit may have replaced txn %d: %w", manifest.Txn, w.err)
	}
	return warmth, w.err
}

// want returns a round that starts after the first call for that manifest, or a later one.
func (s *secondary) want(manifest schemas.ManifestRef) *warming {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.moving == nil || s.moving.manifest.Txn < manifest.Txn {
		s.moving = &warming{outcome: newOutcome(), manifest: manifest}
		s.wanted = s.moving
		nudge(s.due)
	}
	return s.moving
}

func (s *secondary) forget(w *warming) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.moving == w {
		s.moving = nil
	}
}

// report counts all that is on the disk until there has been a heat map. After a restart
// the holder may be dead, and that is when warmth matters.
func (s *secondary) report() client.Warmth {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.known {
		return s.warmth
	}
	bytes := s.partition.shelf.Bytes()
	return client.Warmth{Bytes: bytes, TotalBytes: bytes}
}

// Warmths reports on every secondary.
func (s *Set) Warmths() []client.PartitionWarmth {
	s.mu.RLock()
	defer s.mu.RUnlock()
	warmths := []client.PartitionWarmth{}
	for ref, p := range s.partitions {
		if secondary := p.tenure.secondary; secondary != nil {
			warmths = append(warmths, client.PartitionWarmth{Partition: ref, Warmth: secondary.report()})
		}
	}
	return warmths
}
