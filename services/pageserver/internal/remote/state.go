package remote

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
)

const indexesInFlight = 8

// State is a manifest with its indexes. Once made, it does not change.
type State struct {
	Ref      schemas.ManifestRef // Zero before the first commit.
	Manifest Manifest
	Indexes  map[schemas.TimelineID]*Index
}

// Load reads and checks what a txn committed. With no ref, the state is empty.
func Load(ctx context.Context, store objectstore.Store, partition schemas.PartitionRef, ref *schemas.ManifestRef) (*State, error) {
	s := &State{Indexes: map[schemas.TimelineID]*Index{}}
	if ref == nil {
		return s, nil
	}
	s.Ref = *ref
	if err := fetch(ctx, store, Ref{ref.Key, ref.SHA256}, formatManifest, &s.Manifest); err != nil {
		return nil, err
	}
	if !s.Manifest.serves(partition) || s.Manifest.Txn != ref.Txn {
		return nil, schemas.Errorf(schemas.CodeInvalid, "%s is the manifest of partition %s and txn %d, not of %s and txn %d",
			ref.Key, s.Manifest.Partition, s.Manifest.Txn, partition, ref.Txn)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(indexesInFlight)
	for id, at := range s.Manifest.Timelines {
		index := new(Index)
		s.Indexes[id] = index
		group.Go(func() error { return fetch(ctx, store, at, formatIndex, index) })
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return s, s.check()
}

// serves reports whether the manifest is a partition's own, or that of a forebear which still had its pages.
func (m *Manifest) serves(partition schemas.PartitionRef) bool {
	return m.Partition == partition || m.Partition.Tenant == partition.Tenant && m.Count > 0 &&
		schemas.PartitionHash(partition.Index).Partition(m.Count) == m.Partition.Index
}

// check refuses a state from which a read could get a wrong page.
func (s *State) check() error {
	for id, index := range s.Indexes {
		if index.ID != id {
			return schemas.Errorf(schemas.CodeBroken, "the index of timeline %s describes timeline %s", id, index.ID)
		}
		if err := index.check(); err != nil {
			return err
		}
		for depth := 0; index.Parent != nil; depth++ {
			parent := s.Indexes[index.Parent.ID]
			if parent == nil || parent.Consistent < index.Origin.Start || depth == len(s.Indexes) {
				return schemas.Errorf(schemas.CodeBroken, "timeline %s leaves timeline %s at %s, which the same commit does not hold",
					index.ID, index.Parent.ID, index.Origin.Start)
			}
			index = parent
		}
	}
	return nil
}

// Layers returns the layers of all timelines.
func (s *State) Layers() (layers []Layer) {
	for _, index := range s.Indexes {
		layers = append(layers, index.Layers...)
	}
	return layers
}

// Consistent returns each timeline's remote_consistent_lsn.
func (s *State) Consistent() map[schemas.TimelineID]schemas.LSN {
	lsns := make(map[schemas.TimelineID]schemas.LSN, len(s.Indexes))
	for id, index := range s.Indexes {
		lsns[id] = index.Consistent
	}
	return lsns
}

// keys returns every object that the state needs.
func (s *State) keys() map[string]bool {
	keys := map[string]bool{}
	if s.Ref.Key != "" {
		keys[s.Ref.Key] = true
	}
	for id, index := range s.Indexes {
		keys[s.Manifest.Timelines[id].Key] = true
		for i := range index.Layers {
			keys[index.Layers[i].Key] = true
		}
	}
	return keys
}
