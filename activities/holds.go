package activities

import (
	"context"
	"maps"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
)

// readHolds finds the objects in the partition's folder that its holders' newest commits name.
// What cannot be read of those counts as a fault of the partition's own.
func (v *survey) readHolds(ctx context.Context, store objectstore.Store) error {
	var mu sync.Mutex
	folder, faults := pageserver.PartitionFolder(v.Ref), map[string]error{}
	maps.Copy(faults, v.head.Faults)
	v.held, v.head.Faults = map[string]bool{}, faults
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(fanOut)
	for _, hold := range v.Holds {
		group.Go(func() error {
			ref := schemas.PartitionRef{Tenant: v.Ref.Tenant, Index: hold.Holder}
			head, err := pageserver.ReadCommitted(ctx, store, ref, hold.Head, func(key string) { progress(ctx, "read "+key) })
			if err != nil {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			maps.Copy(faults, head.Faults)
			holds := false
			for key := range head.Named {
				if strings.HasPrefix(key, folder) {
					v.held[key], holds = true, true
				}
			}
			if !holds && len(head.Faults) == 0 {
				v.letGo = append(v.letGo, hold.Holder)
			}
			return nil
		})
	}
	return group.Wait()
}

// inherited reports whether a key is in a txn's folder of one of the partition's forebears.
func (v *survey) inherited(key string) bool {
	owner, ok := pageserver.PartitionOf(key)
	return ok && owner.Tenant == v.Ref.Tenant && v.Ref.Index.DescendsFrom(owner.Index) && pageserver.TxnOf(owner, key) != 0
}
