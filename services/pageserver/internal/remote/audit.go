package remote

import (
	"context"
	"io"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
)

// Audit is Load for those who want to know every document that is missing or damaged. It
// returns why each such key is, and a state that holds the rest. It fails only on what can
// pass. It calls read after each index.
func Audit(ctx context.Context, store objectstore.Store, partition schemas.PartitionRef, ref schemas.ManifestRef, read func(key string)) (*State, map[string]error, error) {
	s := &State{Ref: ref, Indexes: map[schemas.TimelineID]*Index{}}
	err := fetch(ctx, store, Ref{ref.Key, ref.SHA256}, formatManifest, &s.Manifest)
	if err == nil && (!s.Manifest.serves(partition) || s.Manifest.Txn != ref.Txn) {
		err = schemas.Errorf(schemas.CodeBroken, "%s is the manifest of partition %s and txn %d", ref.Key, s.Manifest.Partition, s.Manifest.Txn)
	}
	if schemas.Retryable(err) {
		return nil, nil, err
	} else if err != nil {
		return &State{Ref: ref}, map[string]error{ref.Key: err}, nil //nolint:nilerr // Damage is a finding.
	}
	faults, err := s.auditIndexes(ctx, store, read)
	if err != nil || len(faults) > 0 {
		return s, faults, err
	}
	if err := s.check(); err != nil {
		faults[ref.Key] = err
	}
	return s, faults, nil
}

func (s *State) auditIndexes(ctx context.Context, store objectstore.Store, read func(string)) (map[string]error, error) {
	var mu sync.Mutex
	faults := map[string]error{}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(indexesInFlight)
	for id, at := range s.Manifest.Timelines {
		group.Go(func() error {
			index := new(Index)
			err := fetch(ctx, store, at, formatIndex, index)
			if schemas.Retryable(err) {
				return err
			}
			read(at.Key)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				faults[at.Key] = err
			} else {
				s.Indexes[id] = index
			}
			return nil
		})
	}
	return faults, group.Wait()
}

// Named returns every object that the state is known to need, unread indexes included.
func (s *State) Named() map[string]bool {
	keys := s.keys()
	for _, at := range s.Manifest.Timelines {
		keys[at.Key] = true
	}
	return keys
}

// ReadDeadlist returns a deadlist's keys. Only its own checksum vouches for them.
func ReadDeadlist(ctx context.Context, store objectstore.Store, key string) ([]string, error) {
	body, err := store.Get(ctx, key)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	raw, err := io.ReadAll(io.LimitReader(body, maxDocumentSize))
	if err != nil {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "cannot read object %s: %w", key, err)
	}
	var list Deadlist
	if err := decode(key, raw, formatDeadlist, &list); err != nil {
		return nil, err
	}
	return list.Keys, nil
}
