package client

import (
	"cmp"
	"context"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// Sealed is a partition as one whole txn describes it.
type Sealed struct {
	Txn        schemas.TxnID
	Count      schemas.PartitionCount
	TenantName string
	Tenant     schemas.TenantRecord
	Settings   schemas.TenantSettings
	Timelines  map[schemas.TimelineID]SealedTimeline
	Deleted    []schemas.TimelineID
	Spared     schemas.TxnSpan // What earlier recoveries passed over.

	manifest remote.Manifest
}

// SealedTimeline is one of its timelines.
type SealedTimeline struct {
	Name       string
	Parent     *schemas.TimelineID
	Origin     schemas.LogOrigin
	Record     schemas.BranchRecord
	Cutoff     schemas.LSN
	Consistent schemas.LSN
	Keys       []string // Of its index and its layers.
}

func describeSealed(state *remote.State) *Sealed {
	m := state.Manifest
	s := &Sealed{
		Txn: m.Txn, Count: m.Count, TenantName: m.TenantName, Tenant: m.Tenant, Settings: m.Settings, Deleted: m.Deleted,
		Timelines: map[schemas.TimelineID]SealedTimeline{}, Spared: m.Spared, manifest: m,
	}
	for id, index := range state.Indexes {
		l := SealedTimeline{
			Name: cmp.Or(m.Names[id], index.Name), Origin: index.Origin, Record: index.Record,
			Cutoff: index.Cutoff.LSN, Consistent: index.Consistent, Keys: []string{m.Timelines[id].Key},
		}
		if index.Parent != nil {
			l.Parent = &index.Parent.ID
		}
		for _, layer := range index.Layers {
			l.Keys = append(l.Keys, layer.Key)
		}
		s.Timelines[id] = l
	}
	return s
}

// Reissue is the first txn of a partition in a new epoch.
type Reissue struct {
	Partition schemas.PartitionRef
	Count     schemas.PartitionCount
	Txn       schemas.TxnID
	Names     map[schemas.TimelineID]string // The timelines to keep.
	Spared    schemas.TxnSpan
}

// Reissue writes a txn that builds on s, for a new catalog to record as committed.
func (s *Sealed) Reissue(ctx context.Context, store objectstore.Store, r Reissue) (schemas.ManifestRef, error) {
	m := s.manifest
	m.Partition, m.Count, m.BaseTxn, m.Deleted = r.Partition, r.Count, s.Txn, slices.Clone(m.Deleted)
	m.Spared = r.Spared
	m.Timelines, m.Names = map[schemas.TimelineID]remote.Ref{}, map[schemas.TimelineID]string{}
	for id, index := range s.manifest.Timelines {
		name, kept := r.Names[id]
		if !kept {
			m.Deleted = append(m.Deleted, id)
			continue
		}
		m.Timelines[id] = index
		if _, renamed := s.manifest.Names[id]; renamed || name != s.Timelines[id].Name {
			m.Names[id] = name
		}
	}
	return remote.NewTxn(store, r.Partition, r.Txn).Reissue(ctx, m)
}
