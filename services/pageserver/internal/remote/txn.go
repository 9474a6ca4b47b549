package remote

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

const (
	transferTimeout = 5 * time.Minute
	// maxRemembered bounds the keys that a txn keeps in memory through a long outage.
	maxRemembered = 10_000
	// A resumed txn numbers its keys from a random point in this range, which no count
	// from 1 reaches. A stored count would repeat itself if the disk were rolled back.
	firstResumed, lastResumed = 1 << 40, 1 << 62
)

// Txn writes the objects of one txn. Every PUT has a key of its own, also one that
// repeats a PUT that failed: the first may still land, at any time.
type Txn struct {
	store  objectstore.Store
	id     schemas.TxnID
	prefix string

	mu        sync.Mutex
	puts      int64
	attempted []string       // Keys that were sent, whatever became of them.
	forgetful bool           // There may be others, which only a listing finds.
	indexes   map[*Index]Ref // Those written, so that a second Seal skips them.
}

// NewTxn returns the writer of a txn that the catalog has just granted.
func NewTxn(store objectstore.Store, partition schemas.PartitionRef, id schemas.TxnID) *Txn {
	prefix := fmt.Sprintf("tenants/%s/%d/%d/", partition.Tenant, partition.Index, id)
	return &Txn{store: store, id: id, prefix: prefix, indexes: map[*Index]Ref{}}
}

// ResumeTxn returns the writer of a txn under which an earlier process may have written.
func ResumeTxn(store objectstore.Store, partition schemas.PartitionRef, id schemas.TxnID) *Txn {
	t := NewTxn(store, partition, id)
	t.puts, t.forgetful = firstResumed+rand.Int64N(lastResumed-firstResumed), true
	return t
}

// ID returns the txn's number.
func (t *Txn) ID() schemas.TxnID { return t.id }

// PutLayer uploads a layer file, and returns its key. It is safe for concurrent use.
func (t *Txn) PutLayer(ctx context.Context, timeline schemas.TimelineID, name layer.Name, body io.ReadSeeker) (string, error) {
	return t.put(ctx, fmt.Sprintf("timelines/%s/%s", timeline, name), "", body)
}

// Seal writes the indexes that differ from base's, the manifest and the deadlist. It
// returns the state to commit, and the deadlist's key if there is one. The deadlist has
// all that base needs or the txn has written, and the new state does not need. So only
// the last Seal may be committed, and nothing may be written after it.
func (t *Txn) Seal(ctx context.Context, base *State, manifest Manifest, indexes map[schemas.TimelineID]*Index) (next *State, deadlist string, err error) {
	manifest.Txn, manifest.BaseTxn, manifest.Timelines = t.id, base.Ref.Txn, map[schemas.TimelineID]Ref{}
	manifest.Spared = base.Manifest.Spared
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

	dead, err := t.garbage(ctx, base, next)
	if err != nil {
		return nil, "", err
	}
	if len(dead) == 0 {
		return next, "", nil
	}
	list, err := t.putDocument(ctx, "deadlist", formatDeadlist, Deadlist{Keys: dead})
	if err != nil {
		return nil, "", err
	}
	return next, list.Key, nil
}

func (t *Txn) garbage(ctx context.Context, base, next *State) ([]string, error) {
	dead := base.keys()
	for _, key := range t.attempted {
		dead[key] = true
	}
	if t.forgetful {
		for object, err := range t.store.List(ctx, t.prefix) {
			if err != nil {
				return nil, schemas.Errorf(schemas.CodeUnavailable, "cannot list %s: %w", t.prefix, err)
			}
			dead[object.Key] = true
		}
	}
	for key := range next.keys() {
		delete(dead, key)
	}
	return slices.Sorted(maps.Keys(dead)), nil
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
	key, err := t.put(ctx, stem, documentSuffix, bytes.NewReader(raw))
	return Ref{Key: key, SHA256: digest(raw)}, err
}

func (t *Txn) put(ctx context.Context, stem, extension string, body io.ReadSeeker) (string, error) {
	key := t.newKey(stem, extension)
	ctx, cancel := context.WithTimeout(ctx, transferTimeout)
	defer cancel()
	if err := t.store.Put(ctx, key, body); err != nil {
		return "", schemas.Errorf(schemas.CodeUnavailable, "cannot upload %s: %w", key, err)
	}
	return key, nil
}

func (t *Txn) newKey(stem, extension string) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.puts++
	key := fmt.Sprintf("%s%s.%d%s", t.prefix, stem, t.puts, extension)
	if len(t.attempted) < maxRemembered {
		t.attempted = append(t.attempted, key)
	} else {
		t.forgetful = true
	}
	return key
}
