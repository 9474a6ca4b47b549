// Package storetest writes real layers, indexes, manifests and deadlists with no
// pageserver, for the tests of those who read and delete them.
package storetest

import (
	"bytes"
	"context"
	"encoding/json"
	"hash/crc32"
	"maps"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

const origin schemas.LSN = 0x100

// Session is one loading of a partition.
type Session struct {
	Count schemas.PartitionCount // What its manifests state. Zero stands for 1.

	store      objectstore.Store
	partition  schemas.PartitionRef
	base, next *remote.State
}

// Load reads the commit that a session builds on, if there is one.
func Load(ctx context.Context, store objectstore.Store, partition schemas.PartitionRef, base *schemas.ManifestRef) (*Session, error) {
	state, err := remote.Load(ctx, store, partition, base)
	return &Session{store: store, partition: partition, base: state, next: state}, err
}

// Change drops a timeline's oldest layers, and adds new ones. A timeline that is left with none is deleted.
type Change struct {
	Timeline  schemas.TimelineID
	Drop, Add int
}

// Upload writes a txn's objects, and returns the request that would commit it, but for the node.
func (s *Session) Upload(ctx context.Context, id schemas.TxnID, change Change) (request schemas.CommitTxn, err error) {
	txn, indexes := remote.NewTxn(s.store, s.partition, id), maps.Clone(s.base.Indexes)
	index := &remote.Index{Identity: remote.Identity{ID: change.Timeline, Origin: schemas.LogOrigin{Start: origin}}, Consistent: origin}
	if old := indexes[change.Timeline]; old != nil {
		index.Layers = slices.Clone(old.Layers[min(change.Drop, len(old.Layers)):])
	}
	for range change.Add {
		added, err := putLayer(ctx, txn, change.Timeline)
		if err != nil {
			return request, err
		}
		index.Layers = append(index.Layers, added)
	}
	if indexes[change.Timeline] = index; len(index.Layers) == 0 {
		delete(indexes, change.Timeline)
	}
	manifest := remote.Manifest{Partition: s.partition, Count: max(s.Count, 1), Settings: schemas.DefaultSettings()}
	manifest.TenantName, manifest.Tenant = s.base.Manifest.TenantName, s.base.Manifest.Tenant
	if s.next, request.Deadlist, err = txn.Seal(ctx, s.base, manifest, indexes); err != nil {
		return request, err
	}
	request.Partition, request.Manifest = s.partition, s.next.Ref
	return request, nil
}

// Granted makes the last upload the base of the next.
func (s *Session) Granted() { s.base = s.next }

// Needs returns the keys that the last upload names, or else its base, in order.
func (s *Session) Needs() []string {
	keys := []string{s.next.Ref.Key}
	for _, index := range s.next.Manifest.Timelines {
		keys = append(keys, index.Key)
	}
	for _, l := range s.next.Layers() {
		keys = append(keys, l.Key)
	}
	return slices.Sorted(slices.Values(keys))
}

func putLayer(ctx context.Context, txn *remote.Txn, timeline schemas.TimelineID) (l remote.Layer, err error) {
	var file bytes.Buffer
	w := layer.NewWriter(&file)
	if err := w.Add(schemas.Key{1}, kv.Version{LSN: origin, Data: []byte("the content of a page")}); err != nil {
		return l, err
	}
	if l.Info, err = w.Finish(layer.ImageName(layer.AllKeys(), origin)); err != nil {
		return l, err
	}
	l.Key, err = txn.PutLayer(ctx, timeline, l.Name, bytes.NewReader(file.Bytes()))
	return l, err
}

// Deadlist returns a well-formed deadlist of any keys, as a faulty pageserver might write.
func Deadlist(keys ...string) []byte {
	body, _ := json.Marshal(remote.Deadlist{Keys: keys}) // Strings always marshal.
	raw, _ := json.Marshal(map[string]any{"format": "varve-deadlist", "version": 1, "crc32": crc32.ChecksumIEEE(body), "body": json.RawMessage(body)})
	return raw
}
