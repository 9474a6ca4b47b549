package recovery

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/objectstore"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// Survey is what the store holds of one tenant.
type Survey struct {
	Tenant  schemas.TenantID
	Deleted bool
	Objects map[string]int64
	// Folders has every partition with an object. For a deleted tenant the values are empty.
	Folders map[schemas.PartitionIndex]Folder
}

// Folder is what one partition's objects come to.
type Folder struct {
	Whole  *pageserver.Sealed // Nil if no txn is.
	Passed []pageserver.PassedOver
	// Inherited says that it has no manifest, and that Whole is a forebear's.
	Inherited bool
}

// SurveyTenant finds each partition's newest whole txn from before an epoch. It writes
// what it reads to progress.
func SurveyTenant(ctx context.Context, store objectstore.Store, id schemas.TenantID, epoch schemas.Epoch, progress io.Writer) (Survey, error) {
	s := Survey{Tenant: id, Objects: map[string]int64{}, Folders: map[schemas.PartitionIndex]Folder{}}
	for object, err := range store.List(ctx, tenantPrefix(id)) {
		if err != nil {
			return s, fmt.Errorf("cannot list the tenant's objects: %w", err)
		}
		fmt.Fprint(progress, object.Key)
		s.Objects[object.Key] = object.Size
		if ref, ok := pageserver.PartitionOf(object.Key); ok {
			s.Folders[ref.Index] = Folder{}
		}
	}
	if _, s.Deleted = s.Objects[tenantPrefix(id)+deletedName]; s.Deleted {
		return s, nil
	}
	salvage := pageserver.Salvage{Store: store, Partition: schemas.PartitionRef{Tenant: id}, Objects: s.Objects, Before: epoch, Progress: progress}
	for index := range s.Folders {
		salvage.Partition.Index = index
		whole, passed, err := salvage.Newest(ctx)
		if err != nil {
			return s, err
		}
		s.Folders[index] = Folder{Whole: whole, Passed: passed}
	}
	s.dropLateChildren()
	return s, s.findInherited(ctx, salvage)
}

// Name returns the tenant's name, if any manifest of its first partition gives it.
func (s Survey) Name() (name string) {
	if whole := s.Folders[0].Whole; whole != nil {
		return whole.TenantName
	}
	for _, passed := range s.Folders[0].Passed {
		name = cmp.Or(name, passed.TenantName)
	}
	return name
}

// Reissue writes the first txn of the new epoch for each partition of a plan. That puts the
// epoch in the store before any node hears of it.
func (s Survey) Reissue(ctx context.Context, store objectstore.Store, plan Plan, txn schemas.TxnID) (partitions []catalog.SalvagedPartition, err error) {
	names := map[schemas.TimelineID]string{}
	for _, l := range plan.Timelines {
		names[l.ID] = l.Name
	}
	for index, source := range plan.Sources {
		ref := schemas.PartitionRef{Tenant: s.Tenant, Index: schemas.PartitionIndex(index)}
		p := catalog.SalvagedPartition{Base: source.Txn, Settled: txn - 1, Consistent: map[schemas.TimelineID]schemas.LSN{}}
		if p.Owners, err = plan.owners(ref.Index); err != nil {
			return nil, err
		}
		spared := s.spared(ref.Index, source)
		if spared.From != 0 {
			p.Settled = spared.From - 1
		}
		for id := range names {
			p.Consistent[id] = source.Timelines[id].Consistent
		}
		reissue := pageserver.Reissue{Partition: ref, Count: schemas.PartitionCount(len(plan.Sources)), Txn: txn, Names: names, Spared: spared}
		if p.Manifest, err = source.Reissue(ctx, store, reissue); err != nil {
			return nil, err
		}
		partitions = append(partitions, p)
	}
	return partitions, nil
}

// spared spans the txns that this recovery passes over, and those that earlier ones did unless
// they have been removed. What is left of them may be all there is of some commits.
func (s Survey) spared(index schemas.PartitionIndex, source *pageserver.Sealed) (span schemas.TxnSpan) {
	ref := schemas.PartitionRef{Tenant: s.Tenant, Index: index}
	for key := range s.Objects {
		if source.Spared.Has(pageserver.TxnOf(ref, key)) {
			span = source.Spared
			break
		}
	}
	if passed := s.Folders[index].Passed; len(passed) > 0 {
		span = schemas.TxnSpan{From: cmp.Or(span.From, source.Txn+1), Through: passed[0].Txn}
	}
	return span
}

// OffloadedTimelines returns the timelines of a tenant that have WAL in the store.
func OffloadedTimelines(ctx context.Context, store objectstore.Store, tenant schemas.TenantID) (ids []schemas.TimelineID, err error) {
	prefix := "wal/" + tenant.String() + "/"
	for object, err := range store.List(ctx, prefix) {
		if err != nil {
			return nil, fmt.Errorf("cannot list the tenant's WAL: %w", err)
		}
		folder, _, _ := strings.Cut(strings.TrimPrefix(object.Key, prefix), "/")
		if id, err := schemas.ParseTimelineID(folder); err == nil && (len(ids) == 0 || ids[len(ids)-1] != id) {
			ids = append(ids, id)
		}
	}
	return ids, nil
}
