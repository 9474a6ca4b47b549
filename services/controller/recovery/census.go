package recovery

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// Census is the little that one listing of the whole store keeps of each partition.
type Census struct {
	folders map[schemas.PartitionRef]folder
}

type folder struct {
	newest   schemas.TxnID // With any object.
	sealed   schemas.TxnID // The newest with a manifest.
	manifest string
}

// TakeCensus lists the store, in a stream for each first digit of a tenant's id. It calls
// progress with each key.
func TakeCensus(ctx context.Context, store objectstore.Store, progress func(key string)) (Census, error) {
	var mu sync.Mutex
	census := Census{folders: map[schemas.PartitionRef]folder{}}
	group, ctx := errgroup.WithContext(ctx)
	for _, digit := range "0123456789abcdef" {
		group.Go(func() error {
			for object, err := range store.List(ctx, pageserver.TenantsFolder+string(digit)) {
				if err != nil {
					return fmt.Errorf("cannot list the object store: %w", err)
				}
				mu.Lock()
				census.add(object.Key)
				progress(object.Key)
				mu.Unlock()
			}
			return nil
		})
	}
	return census, group.Wait()
}

func (census Census) add(key string) {
	ref, ok := pageserver.PartitionOf(key)
	txn := pageserver.TxnOf(ref, key)
	if !ok || txn == 0 {
		return
	}
	f := census.folders[ref]
	f.newest = max(f.newest, txn)
	if txn > f.sealed && pageserver.IsManifest(key) {
		f.sealed, f.manifest = txn, key
	}
	census.folders[ref] = f
}

// Tenants returns those that have any object.
func (census Census) Tenants() []schemas.TenantID {
	tenants := map[schemas.TenantID]bool{}
	for ref := range census.folders {
		tenants[ref.Tenant] = true
	}
	return slices.Collect(maps.Keys(tenants))
}

// NextEpoch returns an epoch above that of every txn in the store.
func (census Census) NextEpoch() (schemas.Epoch, error) {
	var newest schemas.TxnID
	for _, f := range census.folders {
		newest = max(newest, f.newest)
	}
	if newest.Epoch() >= schemas.MaxEpoch {
		return 0, schemas.Errorf(schemas.CodeBroken, "the store has a folder for txn %d, and no epoch lies above that: if Varve did not write it, remove it", newest)
	}
	return newest.Epoch() + 1, nil
}
