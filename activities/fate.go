package activities

import (
	"context"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/objectstore"
)

// This file alone decides whether an object of a partition may be deleted.
//
// A later commit names only what the newest one names, and what txns write that are open
// now or start later. So an object that is neither can never be needed again. A verdict
// therefore stays true however late it is acted on, and vacuums need no lock.
//
// After a split, the same goes for the newest commit of each holder of the partition's objects.
// An object is only ever deleted by the vacuum of the partition in whose folder it lies.

// fate is what becomes of an object.
type fate int

const (
	needed    fate = iota // The newest commit names it.
	held                  // Only the newest commit of a holder does.
	unsettled             // Its txn may still upload, or too little is known to say.
	garbage               // A deadlist, a rejection or the tenant's deletion condemns it.
	late                  // It is in the folder of a txn that has ended, and no commit or deadlist names it.
	stray                 // Nothing in the catalog accounts for it.
)

func (f fate) deletable() bool { return f == garbage || f == late }

// survey is a partition's ledger, with the documents that it points to.
type survey struct {
	*catalog.Ledger
	head    pageserver.Committed
	held    map[string]bool          // What its holders name in its folder.
	letGo   []schemas.PartitionIndex // The holders that name nothing there.
	dead    map[string]bool          // The deadlists that were accepted, and their entries.
	refused map[schemas.TxnID]error  // Why the others were not.
	// lostDeadlist says that one has gone. A vacuum is at work, and what looks late may have been on it.
	lostDeadlist bool
}

func (v *survey) fate(key string) fate {
	id := pageserver.TxnOf(v.Ref, key)
	txn, uncollected := v.Txns[id]
	switch {
	case v.head.Named[key]:
		return needed
	case v.held[key]:
		return held
	case txn.State == schemas.TxnOpen || txn.State == schemas.TxnRejectPending:
		return unsettled
	case v.Deleted:
		return garbage
	case id == 0:
		return stray
	case len(v.head.Faults) > 0: // What could not be read may name it.
		return unsettled
	case v.dead[key] || txn.State == schemas.TxnRejectAcknowledged:
		return garbage
	case id > v.Last:
		return stray // Or its txn has started since.
	case v.Partial || len(v.refused) > 0: // A deadlist that was not read may name it.
		return unsettled
	case !uncollected && !v.Collected(id):
		return stray
	case len(v.Holds) > 0: // The deadlist of its last holder may be the only one left that names it.
		return garbage
	}
	return late
}

// due returns the txns that are collected once all that is deletable has gone.
func (v *survey) due() (ids []schemas.TxnID) {
	for _, id := range slices.Sorted(maps.Keys(v.Txns)) {
		if state := v.Txns[id].State; state == schemas.TxnRejectAcknowledged || state == schemas.TxnCommitted && v.refused[id] == nil {
			ids = append(ids, id)
		}
	}
	return ids
}

// maxRereads bounds how often in a row commits may overtake a reader of the newest one.
const maxRereads = 10

// readHead reads a ledger and its newest commit. A vacuum may delete that commit's
// documents as soon as there is a newer one. So a fault counts only if a ledger that was
// read after it still leads to it.
func (s *Steps) readHead(ctx context.Context, store objectstore.Store, ref schemas.PartitionRef, after schemas.TxnID) (*survey, error) {
	var suspects map[string]error
	for range maxRereads {
		ledger, err := s.catalog.Ledger(ctx, ref, after)
		if err != nil {
			return nil, err
		}
		v := &survey{Ledger: ledger, dead: map[string]bool{}, refused: map[schemas.TxnID]error{}}
		if v.Deleted {
			return v, nil
		}
		if v.head, err = pageserver.ReadCommitted(ctx, store, ref, v.Head, func(key string) { progress(ctx, "read "+key) }); err != nil {
			return nil, err
		}
		if err := v.readHolds(ctx, store); err != nil {
			return nil, err
		}
		confirmed := true
		for key := range v.head.Faults {
			confirmed = confirmed && suspects[key] != nil
		}
		if confirmed {
			return v, nil
		}
		suspects = v.head.Faults
	}
	return nil, schemas.Errorf(schemas.CodeUnavailable, "each commit of partition %s was replaced before it could be read", ref)
}

// readDeadlists accepts or refuses each committed txn's deadlist, whole.
func (v *survey) readDeadlists(ctx context.Context, store objectstore.Store) error {
	var mu sync.Mutex
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(fanOut)
	for id, txn := range v.Txns {
		if txn.State != schemas.TxnCommitted || txn.Deadlist == "" || v.Deleted {
			continue
		}
		group.Go(func() error {
			keys, err := v.readDeadlist(ctx, store, id, txn.Deadlist)
			if schemas.Retryable(err) {
				return err
			}
			progress(ctx, "read "+txn.Deadlist)
			mu.Lock()
			defer mu.Unlock()
			if schemas.CodeOf(err) == schemas.CodeNotFound {
				v.lostDeadlist = true
			} else if err != nil {
				v.refused[id] = err
			}
			for _, key := range keys {
				v.dead[key] = true
			}
			return nil
		})
	}
	return group.Wait()
}

func (v *survey) readDeadlist(ctx context.Context, store objectstore.Store, id schemas.TxnID, list string) ([]string, error) {
	if pageserver.TxnOf(v.Ref, list) != id {
		return nil, schemas.Errorf(schemas.CodeBroken, "it is not in the folder of txn %d, which committed it", id)
	}
	keys, err := pageserver.ReadDeadlist(ctx, store, list)
	if err != nil {
		return nil, err
	}
	for _, key := range keys {
		switch owner := pageserver.TxnOf(v.Ref, key); {
		case owner == 0 && !v.inherited(key) || owner > id || v.Txns[owner].State == schemas.TxnRejectPending:
			return nil, schemas.Errorf(schemas.CodeBroken, "it lists %q, which txn %d cannot have dropped", key, id)
		case v.head.Named[key]:
			return nil, schemas.Errorf(schemas.CodeBroken, "it lists %q, which the newest commit needs", key)
		}
	}
	return append(keys, list), nil
}
