package worker

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/pageserver/storetest"
)

// act is one step of a caller's script.
type act struct {
	Verb      string
	Timeline  int
	Drop, Add int
}

var scripts = rapid.SliceOfN(rapid.SliceOfN(rapid.Custom(func(t *rapid.T) act {
	verbs := []string{"commit", "commit", "commit", "commit", "upload", "restart", "acknowledge", "move", "vacuum", "vacuum"}
	return act{rapid.SampledFrom(verbs).Draw(t, "verb"), rapid.IntRange(0, 2).Draw(t, "timeline"), rapid.IntRange(0, 2).Draw(t, "drop"), rapid.IntRange(0, 2).Draw(t, "add")}
}), 4, 12), 2, 4)

// Callers run their scripts side by side on one partition. A failure prints the seed of the
// scripts, which -rapid.seed takes; how they interleave is up to PostgreSQL and the scheduler.
func TestOneHistoryAndNoNamedObjectIsDeleted(t *testing.T) {
	r := newRig(t)
	r.withStore(t, "Concurrently", func(s *storeRig) {
		w := &witness{storeRig: s, needs: map[schemas.TxnID][]string{3: s.Needs()}, bases: map[schemas.TxnID]schemas.TxnID{}, deleted: map[string]schemas.TxnID{}}
		s.store.On(w.watch)
		rapid.Check(s.t, func(t *rapid.T) {
			var callers sync.WaitGroup
			all := scripts.Draw(t, "scripts")
			failures := make([]error, len(all))
			for i, script := range all {
				callers.Go(func() { failures[i] = (&caller{witness: w}).follow(t.Context(), script) })
			}
			callers.Wait()
			for _, err := range append(failures, w.check(t.Context())) {
				if err != nil {
					t.Fatal(err)
				}
			}
		})
		s.restart()
		s.commit(0, 1)
		s.sql(`UPDATE txns SET state = 'reject_acknowledged' WHERE state = 'reject_pending'`)
		s.vacuum()
		s.expectKeys(s.Needs())
	})
}

// witness records what the catalog granted, and what left the store.
type witness struct {
	*storeRig
	mu      sync.Mutex
	needs   map[schemas.TxnID][]string      // What each commit names.
	bases   map[schemas.TxnID]schemas.TxnID // What its session built it on.
	deleted map[string]schemas.TxnID        // The newest commit just before a key was deleted.
}

func (w *witness) watch(verb, key string) error {
	if verb != "DELETE" {
		return nil
	}
	p, err := w.catalog.Partition(w.t.Context(), w.ref)
	w.mu.Lock()
	defer w.mu.Unlock()
	if first, again := w.deleted[key]; !again || p.Committed.Txn < first {
		w.deleted[key] = p.Committed.Txn
	}
	return err
}

func (w *witness) check(ctx context.Context) error {
	head := schemas.TxnID(3)
	for _, txn := range slices.Sorted(maps.Keys(w.bases)) {
		if w.bases[txn] != head {
			return fmt.Errorf("txn %d was committed on top of %d, after %d", txn, w.bases[txn], head)
		}
		head = txn
	}
	for txn, keys := range w.needs {
		for _, key := range keys {
			if newest, gone := w.deleted[key]; gone && newest <= txn {
				return fmt.Errorf("%s was deleted while the newest commit was %d, but commit %d names it", key, newest, txn)
			}
		}
	}
	p, err := w.catalog.Partition(ctx, w.ref)
	if err == nil && p.Committed.Txn != head {
		return fmt.Errorf("the catalog's newest commit is %d, but the last that it granted is %d", p.Committed.Txn, head)
	}
	return err
}

// caller is a pageserver, a mover and a vacuum by turns.
type caller struct {
	*witness
	session *writer
	base    schemas.TxnID
}

func (c *caller) follow(ctx context.Context, script []act) error {
	for _, a := range script {
		err := c.take(ctx, a)
		if code := schemas.CodeOf(err); err != nil && code != schemas.CodeStale && code != schemas.CodeConflict {
			return fmt.Errorf("%v: %w", a, err)
		}
	}
	return nil
}

func (c *caller) take(ctx context.Context, a act) error {
	switch {
	case a.Verb == "vacuum":
		return c.vacuumNow(ctx)
	case a.Verb == "move":
		return c.move(ctx, schemas.NodeID(a.Timeline+1))
	case a.Verb == "acknowledge" && c.session != nil:
		ceased := c.session
		c.session = nil
		return c.catalog.AcknowledgeTxns(ctx, schemas.AcknowledgeTxns{Partition: c.ref, Node: ceased.node, Through: ceased.txn})
	case a.Verb == "restart" || c.session == nil:
		if err := c.begin(ctx); err != nil {
			return err
		}
	}
	change := storetest.Change{Timeline: schemas.TimelineID{byte(a.Timeline + 1)}, Drop: a.Drop, Add: a.Add}
	if a.Verb == "upload" { // It dies before it asks for the commit.
		_, err := c.session.Upload(ctx, c.session.txn, change)
		c.session = nil
		return err
	}
	return c.commitOnce(ctx, change)
}

func (c *caller) begin(ctx context.Context) error {
	session, base, err := c.load(ctx)
	if schemas.CodeOf(err) == schemas.CodeNotFound { // Only a deposed session may miss its base.
		if p, lookupErr := c.catalog.Partition(ctx, c.ref); lookupErr == nil && p.Committed.Txn > session.txn {
			err = schemas.Errorf(schemas.CodeStale, "%w", err)
		}
	}
	if c.session = nil; err == nil {
		c.session, c.base = session, base.Txn
	}
	return err
}

func (c *caller) commitOnce(ctx context.Context, change storetest.Change) error {
	txn := c.session.txn
	if _, err := c.commitAs(ctx, c.session, change); err != nil {
		c.session = nil
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, twice := c.bases[txn]; twice {
		return fmt.Errorf("txn %d was committed twice", txn)
	}
	c.bases[txn], c.needs[txn], c.base = c.base, c.session.Needs(), txn
	return nil
}

func (c *caller) move(ctx context.Context, to schemas.NodeID) error {
	holder := catalog.Holder{ID: catalog.ClaimID(schemas.NewSecret()), Operation: "move", Workflow: schemas.WorkflowRelocate}
	_, err := c.catalog.ClaimPartition(ctx, holder, schemas.RelocateInput{Tenant: "shop", To: to})
	for _, next := range []func(context.Context, catalog.ClaimID) error{c.catalog.CutOver, c.catalog.Decide, c.catalog.Release} {
		if err == nil {
			err = next(ctx, holder.ID)
		}
	}
	return err
}
