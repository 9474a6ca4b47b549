package client

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"math"
	"path"
	"slices"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// With no catalog, nothing says which txns were committed. But each txn builds on the last
// commit before it, so the newest one with a manifest holds all that was ever committed.
// That it may not have been committed itself does no harm: layers hold committed WAL only.
// A txn that lies between another and that one's base was rejected, and is never taken.

// IsManifest reports whether a key in a txn's folder is that of a manifest.
func IsManifest(key string) bool { return isDocument(key, "manifest.") }

func isDocument(key, stem string) bool {
	const depth = 4 // tenants/<tenant>/<partition>/<txn>/
	return strings.Count(key, "/") == depth && strings.HasPrefix(path.Base(key), stem) && strings.HasSuffix(key, ".json")
}

// TimelinesOf returns the timelines that a manifest names.
func TimelinesOf(ctx context.Context, store objectstore.Store, key string) ([]schemas.TimelineID, error) {
	manifest, _, err := remote.FindManifest(ctx, store, key)
	return slices.Collect(maps.Keys(manifest.Timelines)), err
}

// Salvage is the search of one partition's folder for its newest whole txn.
type Salvage struct {
	Store     objectstore.Store
	Partition schemas.PartitionRef
	Objects   map[string]int64 // The sizes in a listing that had no error.
	Before    schemas.Epoch    // Txns of this epoch are a recovery's own attempts.
	Progress  io.Writer        // Is sent what is read.
	// AtMost, if not zero, leaves out the txns that state a higher count of partitions.
	AtMost schemas.PartitionCount
}

// PassedOver is a txn that is not whole, and is not known to have been rejected.
type PassedOver struct {
	Txn   schemas.TxnID
	Fault error
	// These are empty unless its manifest could be read.
	TenantName string
	Timelines  []schemas.TimelineID
}

// Newest returns nil if no txn is whole. Only a missing or a damaged object has it pass a
// txn over; any other error ends the search.
func (s Salvage) Newest(ctx context.Context) (found *Sealed, passed []PassedOver, err error) {
	documents := map[schemas.TxnID][]string{}
	for key := range s.Objects {
		if txn := TxnOf(s.Partition, key); txn != 0 && txn.Epoch() < s.Before && isDocument(key, "") {
			documents[txn] = append(documents[txn], key)
		}
	}
	base := schemas.TxnID(math.MaxInt64)
	for _, txn := range slices.Backward(slices.Sorted(maps.Keys(documents))) {
		if txn > base {
			continue
		}
		manifests, err := s.manifests(ctx, documents[txn])
		if err != nil {
			return nil, nil, err
		}
		for _, key := range manifests {
			manifest, state, err := s.load(ctx, txn, key)
			if err == nil && s.AtMost != 0 && manifest.Count > s.AtMost {
				base = min(base, manifest.BaseTxn)
				continue
			}
			if err == nil {
				return describeSealed(state), slices.DeleteFunc(passed, func(p PassedOver) bool { return p.Txn == txn }), nil
			}
			if !isDamage(err) {
				return nil, nil, err
			}
			if manifest.Txn == txn {
				base = min(base, manifest.BaseTxn)
			}
			passed = append(passed, PassedOver{Txn: txn, Fault: err, TenantName: manifest.TenantName, Timelines: slices.Collect(maps.Keys(manifest.Timelines))})
		}
	}
	return nil, passed, nil
}

func isDamage(err error) bool {
	return schemas.CodeOf(err) == schemas.CodeNotFound || schemas.CodeOf(err) == schemas.CodeBroken
}

// manifests picks the manifests among one txn's documents. It has several if it was sealed
// again, and then the deadlist names those that were given up. They come last.
func (s Salvage) manifests(ctx context.Context, documents []string) ([]string, error) {
	manifests := slices.DeleteFunc(slices.Clone(documents), func(key string) bool { return !IsManifest(key) })
	abandoned := map[string]int{}
	for _, key := range documents {
		if len(manifests) < 2 || !isDocument(key, "deadlist.") {
			continue
		}
		dead, err := remote.ReadDeadlist(ctx, s.Store, key)
		if err != nil && !isDamage(err) {
			return nil, err
		}
		for _, key := range dead {
			abandoned[key] = 1
		}
	}
	slices.SortFunc(manifests, func(a, b string) int { return cmp.Or(abandoned[a]-abandoned[b], strings.Compare(a, b)) })
	return manifests, nil
}

// load checks every document's hash and every layer's size, and reads the layers that the
// txn itself wrote. Damage within an older one is in the txns before, too.
func (s Salvage) load(ctx context.Context, txn schemas.TxnID, key string) (remote.Manifest, *remote.State, error) {
	fmt.Fprint(s.Progress, key)
	manifest, sha256, err := remote.FindManifest(ctx, s.Store, key)
	if err != nil {
		return remote.Manifest{}, nil, err
	}
	if manifest.Partition != s.Partition || manifest.Txn != txn {
		return remote.Manifest{}, nil, schemas.Errorf(schemas.CodeBroken, "%s belongs to partition %s and txn %d", key, manifest.Partition, manifest.Txn)
	}
	state, err := remote.Load(ctx, s.Store, s.Partition, &schemas.ManifestRef{Txn: txn, Key: key, SHA256: sha256})
	if err != nil {
		return manifest, nil, err
	}
	for _, l := range state.Layers() {
		switch size, listed := s.Objects[l.Key]; {
		case !listed:
			err = schemas.Errorf(schemas.CodeNotFound, "it is missing")
		case size != l.Size:
			err = schemas.Errorf(schemas.CodeBroken, "it has %d bytes, not %d", size, l.Size)
		case TxnOf(s.Partition, l.Key) == txn:
			err = StoredLayer{Key: l.Key, info: l.Info}.Verify(ctx, s.Store, s.Progress)
		}
		if err != nil {
			return manifest, nil, fmt.Errorf("object %s: %w", l.Key, err)
		}
	}
	return manifest, state, nil
}
