package client

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// TenantsFolder holds all that pageservers store.
const TenantsFolder = "tenants/"

// PartitionFolder returns the prefix of a partition's keys.
func PartitionFolder(ref schemas.PartitionRef) string {
	return fmt.Sprintf("%s%s/", TenantsFolder, ref)
}

// PartitionOf returns the partition in whose folder a key lies, if any.
func PartitionOf(key string) (ref schemas.PartitionRef, ok bool) {
	parts := strings.SplitN(key, "/", 4)
	if len(parts) < 4 {
		return ref, false
	}
	// What does not parse, or is not spelt as Varve spells it, fails the comparison.
	ref.Tenant, _ = schemas.ParseTenantID(parts[1])
	index, _ := strconv.ParseUint(parts[2], 10, 31)
	ref.Index = schemas.PartitionIndex(index)
	return ref, strings.HasPrefix(key, PartitionFolder(ref))
}

// TxnOf returns the txn of the partition in whose folder a key lies, or zero.
func TxnOf(ref schemas.PartitionRef, key string) schemas.TxnID {
	rest, inside := strings.CutPrefix(key, PartitionFolder(ref))
	folder, name, _ := strings.Cut(rest, "/")
	id, err := strconv.ParseUint(folder, 10, 63)
	if !inside || err != nil || strconv.FormatUint(id, 10) != folder || name == "" {
		return 0
	}
	return schemas.TxnID(id)
}

// Committed is what one commit needs of the object store.
type Committed struct {
	Named  map[string]bool // The keys of its manifest, indexes and layers.
	Layers []StoredLayer   // By key.
	// Faults holds the documents that are missing (CodeNotFound) or damaged. With any,
	// the commit may need more than is named.
	Faults map[string]error
}

// ReadCommitted reads a commit's manifest and indexes, and calls read after each index.
// It fails only on what can pass. The zero commit needs nothing.
func ReadCommitted(ctx context.Context, store objectstore.Store, partition schemas.PartitionRef, ref schemas.ManifestRef, read func(key string)) (Committed, error) {
	if ref == (schemas.ManifestRef{}) {
		return Committed{}, nil
	}
	state, faults, err := remote.Audit(ctx, store, partition, ref, read)
	if err != nil {
		return Committed{}, err
	}
	c := Committed{Named: state.Named(), Faults: faults}
	for _, l := range state.Layers() {
		c.Layers = append(c.Layers, StoredLayer{Key: l.Key, info: l.Info})
	}
	slices.SortFunc(c.Layers, func(a, b StoredLayer) int { return cmp.Compare(a.Key, b.Key) })
	return c, nil
}

// ReadDeadlist returns the keys on a deadlist.
func ReadDeadlist(ctx context.Context, store objectstore.Store, key string) ([]string, error) {
	return remote.ReadDeadlist(ctx, store, key)
}

// StoredLayer is a layer that an index names.
type StoredLayer struct {
	Key  string
	info layer.Info
}

// Size is what the index says it is.
func (l StoredLayer) Size() int64 { return l.info.Size }

// Verify copies the object to a temporary file and to progress, and checks every block.
// A missing object is CodeNotFound, and a damaged one CodeBroken.
func (l StoredLayer) Verify(ctx context.Context, store objectstore.Store, progress io.Writer) error {
	body, err := store.Get(ctx, l.Key)
	if err != nil {
		return err
	}
	defer body.Close()
	copied, err := os.CreateTemp("", "varve-scrub-")
	if err == nil {
		defer copied.Close()
		err = os.Remove(copied.Name()) // So that a killed process leaves nothing.
	}
	if err != nil {
		return schemas.Errorf(schemas.CodeUnavailable, "cannot keep a copy of %s: %w; check TMPDIR", l.Key, err)
	}
	size, err := io.Copy(io.MultiWriter(copied, progress), io.LimitReader(body, l.info.Size+1))
	if err != nil {
		return schemas.Errorf(schemas.CodeUnavailable, "cannot copy %s: %w", l.Key, err)
	}
	if size != l.info.Size {
		return schemas.Errorf(schemas.CodeBroken, "it is not %d bytes long, as its index says", l.info.Size)
	}
	file, err := layer.Open(copied, l.info, nil) // Verify needs no cache.
	if err != nil {
		return err
	}
	return file.Verify()
}
