package remote

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

const (
	putTimeout = 5 * time.Minute
	// maxAbandoned bounds what a long outage adds to a deadlist. Keys past it are
	// orphans, if their PUTs landed at all.
	maxAbandoned = 10_000
)

// Txn writes the objects of one txn. Every PUT has a key of its own, also one that
// repeats a PUT that failed: the first may still land, at any time.
type Txn struct {
	store  objectstore.Store
	id     schemas.TxnID
	prefix string

	mu        sync.Mutex
	puts      int
	abandoned []string       // Keys whose PUTs failed.
	indexes   map[*Index]Ref // Those written, so that a second Seal skips them.
}

// NewTxn returns the writer of a txn that the catalog has just granted.
func NewTxn(store objectstore.Store, partition schemas.PartitionRef, id schemas.TxnID) *Txn {
	prefix := fmt.Sprintf("tenants/%s/%d/%d/", partition.Tenant, partition.Index, id)
	return &Txn{store: store, id: id, prefix: prefix, indexes: map[*Index]Ref{}}
}

// PutLayer uploads a layer file, and returns its key. It is safe for concurrent use.
func (t *Txn) PutLayer(ctx context.Context, timeline schemas.TimelineID, name layer.Name, body io.ReadSeeker) (string, error) {
	return t.put(ctx, fmt.Sprintf("timelines/%s/%s", timeline, name), "", body)
}

// Seal writes the indexes that differ from base's, the manifest and the deadlist. It
// returns the state to commit, and the deadlist's key if there is one. After an
// error it may be called again, with the same arguments.
func (t *Txn) Seal(ctx context.Context, base *State, manifest Manifest, indexes map[schemas.TimelineID]*Index) (next *State, deadlist string, err error) {
	manifest.Txn, manifest.BaseTxn, manifest.Timelines = t.id, base.Ref.Txn, map[schemas.TimelineID]Ref{}
	next = &State{Manifest: manifest, Indexes: indexes}
	if err := next.check(); err != nil {
		return nil, "", err
	}
	for id, index := range indexes {
		if base.Indexes[id] == index {
			manifest.Timelines[id] = base.Manifest.Timelines[id]
		} else if manifest.Timelines[id], err = t.putIndex(ctx, index); err != nil {
			return nil, "", err
		}
	}
	ref, err := t.putDocument(ctx, "manifest", formatManifest, manifest)
	if err != nil {
		return nil, "", err
	}
	next.Ref = schemas.ManifestRef{Txn: t.id, Key: ref.Key, SHA256: ref.SHA256}

	dead := append(base.droppedBy(next), t.abandoned...)
	if len(dead) == 0 {
		return next, "", nil
	}
	list, err := t.putDocument(ctx, "deadlist", formatDeadlist, Deadlist{Keys: dead})
	if err != nil {
		t.abandon(ref.Key)
		return nil, "", err
	}
	return next, list.Key, nil
}

func (t *Txn) putIndex(ctx context.Context, index *Index) (ref Ref, err error) {
	if ref, ok := t.indexes[index]; ok {
		return ref, nil
	}
	if ref, err = t.putDocument(ctx, fmt.Sprintf("timelines/%s/index_part", index.ID), formatIndex, index); err == nil {
		t.indexes[index] = ref
	}
	return ref, err
}

func (t *Txn) putDocument(ctx context.Context, stem string, f format, document any) (Ref, error) {
	raw, err := encode(f, document)
	if err != nil {
		return Ref{}, err
	}
	key, err := t.put(ctx, stem, ".json", bytes.NewReader(raw))
	return Ref{Key: key, SHA256: digest(raw)}, err
}

func (t *Txn) put(ctx context.Context, stem, extension string, body io.ReadSeeker) (string, error) {
	t.mu.Lock()
	t.puts++
	key := fmt.Sprintf("%s%s.%d%s", t.prefix, stem, t.puts, extension)
	t.mu.Unlock()

	ctx, cancel := context.WithTimeout(ctx, putTimeout)
	defer cancel()
	if err := t.store.Put(ctx, key, body); err != nil {
		t.abandon(key)
		return "", schemas.Errorf(schemas.CodeUnavailable, "cannot upload %s: %w", key, err)
	}
	return key, nil
}

func (t *Txn) abandon(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.abandoned) < maxAbandoned {
		t.abandoned = append(t.abandoned, key)
	}
}
