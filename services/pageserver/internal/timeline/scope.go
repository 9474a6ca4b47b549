package timeline

import (
	"context"
	"sync/atomic"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// Scope says which keys a partition's timelines keep. A split narrows it in two steps.
// First reads of the keys that have left are refused, and ingest passes over them. Once no
// ingest can still need them, layers are written without them. It never widens.
type Scope struct {
	keeps          func(kv.Share, schemas.Key) bool
	served, stored atomic.Pointer[kv.Share] // Invariant: stored has every key of served.
}

// NewScope returns the Scope of a share, whose keys keeps tells.
func NewScope(share kv.Share, keeps func(kv.Share, schemas.Key) bool) *Scope {
	s := &Scope{keeps: keeps}
	s.served.Store(&share)
	s.stored.Store(&share)
	return s
}

// Share returns what may be read. Ingest must ask within each Apply.
func (s *Scope) Share() kv.Share { return *s.served.Load() }

// Stored returns what layers must hold. It changes only in Settle.
func (s *Scope) Stored() kv.Share { return *s.stored.Load() }

// Narrow raises the share's count, unless it is as high already.
func (s *Scope) Narrow(count schemas.PartitionCount) {
	for {
		share := s.served.Load()
		if count <= share.Count || s.served.CompareAndSwap(share, &kv.Share{Index: share.Index, Count: count}) {
			return
		}
	}
}

// Settle lets layers follow the last Narrow. It waits for each Apply that may have begun
// before that, in all timelines, since one reads its ancestors' layers. Calls must not overlap.
func (s *Scope) Settle(ctx context.Context, all func() []*Timeline) error {
	share := s.served.Load()
	if share == s.stored.Load() {
		return nil
	}
	for _, t := range all() {
		if err := t.lock(ctx); err != nil {
			return err
		}
		t.unlock()
	}
	s.stored.Store(share)
	return nil
}

func (s *Scope) has(share kv.Share, key schemas.Key) bool {
	return share.Count == 1 || s.keeps(share, key)
}

// check refuses a run with a key outside share, whose versions may be missing or out of date.
func (s *Scope) check(share kv.Share, first schemas.Key, count int) error {
	for i := range schemas.BlockNumber(count) {
		if key := first.WithBlock(first.Block() + i); !s.has(share, key) {
			return schemas.Errorf(schemas.CodeInvalid, "key %s %w than %d of %d: refresh the tenant's route", key, kv.ErrForeign, share.Index, share.Count)
		}
	}
	return nil
}
