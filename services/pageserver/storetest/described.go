package storetest

import (
	"bytes"
	"cmp"
	"context"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// Described is a txn whose manifest says all that a recovery reads. Its layers are its own.
type Described struct {
	Partition schemas.PartitionRef
	Count     schemas.PartitionCount // Zero for 1.
	Txn, Base schemas.TxnID
	Name      string
	CreatedAt time.Time
	Timelines []Timeline
}

// Timeline is one of its timelines.
type Timeline struct {
	ID         schemas.TimelineID
	Name       string
	Parent     schemas.TimelineID // Zero for none.
	Origin     schemas.LogOrigin
	Consistent schemas.LSN
	Record     schemas.BranchRecord
}

// Seal writes the txn's objects.
func (d Described) Seal(ctx context.Context, store objectstore.Store) (none schemas.ManifestRef, err error) {
	txn, indexes := remote.ResumeTxn(store, d.Partition, d.Txn), map[schemas.TimelineID]*remote.Index{}
	for _, l := range d.Timelines {
		index := &remote.Index{Identity: remote.Identity{ID: l.ID, Name: l.Name, Origin: l.Origin, Record: l.Record}, Consistent: l.Consistent}
		var names []layer.Name
		if l.Parent == (schemas.TimelineID{}) {
			names = append(names, layer.ImageName(layer.AllKeys(), l.Origin.Start))
		} else {
			index.Parent = &remote.Parent{ID: l.Parent}
		}
		if l.Consistent > l.Origin.Start {
			names = append(names, layer.Name{Keys: layer.AllKeys(), Start: l.Origin.Start + 1, End: l.Consistent + 1})
		}
		for _, name := range names {
			added, err := putNamed(ctx, txn, l.ID, name)
			if err != nil {
				return none, err
			}
			index.Layers = append(index.Layers, added)
		}
		indexes[l.ID] = index
	}
	manifest := remote.Manifest{
		Partition: d.Partition, Count: cmp.Or(d.Count, 1), TenantName: d.Name, Settings: schemas.DefaultSettings(),
		Tenant: schemas.TenantRecord{Secondaries: 1, CreatedAt: d.CreatedAt},
	}
	sealed, _, err := txn.Seal(ctx, &remote.State{Ref: schemas.ManifestRef{Txn: d.Base}}, manifest, indexes)
	if err != nil {
		return none, err
	}
	return sealed.Ref, nil
}

func putNamed(ctx context.Context, txn *remote.Txn, timeline schemas.TimelineID, name layer.Name) (l remote.Layer, err error) {
	var file bytes.Buffer
	w := layer.NewWriter(&file)
	if err := w.Add(schemas.Key{1}, kv.Version{LSN: name.Last(), Data: []byte("the content of a page")}); err != nil {
		return l, err
	}
	if l.Info, err = w.Finish(name); err != nil {
		return l, err
	}
	l.Key, err = txn.PutLayer(ctx, timeline, name, bytes.NewReader(file.Bytes()))
	return l, err
}
