package partition

import (
	"context"
	"io"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

// gatedStore has PUTs wait at a gate, as they do in a process that is paused.
type gatedStore struct {
	objectstore.Store
	gate chan struct{}
}

func (s gatedStore) Put(ctx context.Context, key string, body io.ReadSeeker) error {
	select {
	case <-s.gate:
		return s.Store.Put(ctx, key, body)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (w *world) gateUploads() (open func()) {
	gate := make(chan struct{})
	w.holder.env.Store = gatedStore{w.store, gate}
	// With no txn to confirm, it cannot learn of a move before it tries to commit.
	w.restart(func() { w.must(os.Remove(w.bookmarkPath(w.holder))) })
	w.awaitAcknowledged()
	return func() { close(gate) }
}

func TestPausedNodeWakesUploadsCompactsAndIsRejected(t *testing.T) {
	w := forgetfulWorld(t)
	wake := w.gateUploads()
	paused, a, doomed := w.holder, w.attachment(), w.openTxn()
	w.churn(mainID)
	line := w.writeLayer(paused)
	w.moveTo(w.newNode(2))
	w.churn(mainID)
	w.compact()
	w.vacuum()

	_, err := line.Compact(t.Context(), timeline.Thorough)
	w.must(err)
	wake()
	_, err = a.Commit(t.Context())
	w.wantError(err, schemas.CodeStale, "rejected")
	w.awaitAcknowledged()
	written := w.sentUnder(doomed, "")
	if w.check(paused, mainID); len(written) == 0 {
		t.Fatal("it woke, and uploaded nothing")
	}
	w.must(w.store.Delete(t.Context(), written))
	w.restart(w.wipe)
	w.check(w.holder, mainID)
	w.auditDeadlists()
}

func TestVacuumedLayerMakesADeposedNodeLearnItsFate(t *testing.T) {
	w := forgetfulWorld(t)
	w.restart(w.wipe)
	old := w.holder
	w.awaitAcknowledged()
	w.moveTo(w.newNode(2))
	old.Close()
	w.churn(mainID)
	w.compact()
	w.vacuum()
	w.refuse(true)
	w.crash(old, func() {})
	read := func() {
		_, err := w.read(old, mainID, toyStart, 0, 0, 1)
		w.wantError(err, schemas.CodeUnavailable, "refresh the tenant's route")
	}
	read()
	read()
	w.refuse(false)
	w.awaitAcknowledged()
	read()
}

func TestMissingLayerAloneMakesAnIdleNodeTryToCommit(t *testing.T) {
	w := quietWorld(t)
	w.restart(w.wipe)
	w.awaitAcknowledged()
	w.controller.Move(2)
	w.must(w.store.Delete(t.Context(), w.sentUnder(1, "__")))
	_, err := w.read(w.holder, mainID, toyStart, 0, 0, 1)
	w.wantError(err, schemas.CodeUnavailable, "refresh the tenant's route")
	w.awaitAcknowledged()
}

func TestPutThatLandsAfterItsTxnCommittedChangesNothing(t *testing.T) {
	for _, part := range []string{"__", "index_part", "manifest", "deadlist"} {
		w := quietWorld(t)
		w.store.With(func(b *fake.Bucket) {
			b.DelayPut = func(key string) bool { return strings.Contains(key, part) && len(b.Delayed) == 0 }
		})
		w.write(mainID, 100, 0, toyBlocks)
		w.commit()
		w.write(mainID, 100, 0, toyBlocks)
		w.commit()
		w.store.With((*fake.Bucket).Land)
		w.auditDeadlists()
		w.restart(func() { w.wipe(); w.vacuum() })
		if lsn := w.status(w.holder).Timelines[mainID].RemoteConsistent; lsn != w.histories[mainID].head() {
			t.Fatalf("a late %s took the timeline back to %s", part, lsn)
		}
		w.check(w.holder, mainID)
	}
}

func TestRejectionIsAcknowledgedOnlyOnceALatePutHasHadTimeToLand(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const settle = 3 * time.Second
		w := quietWorld(t)
		old := w.holder
		old.env.PutSettle = settle
		w.restart(func() {})
		time.Sleep(2 * settle)
		w.moveTo(w.newNode(2))
		w.store.With(func(b *fake.Bucket) { b.DelayPut = func(string) bool { return len(b.Delayed) == 0 } })
		w.writeLayer(old)
		time.Sleep(settle - time.Second)
		if !w.status(old).Rejected || w.txnsIn(schemas.TxnRejectPending) != 1 {
			t.Fatalf("with a PUT on its way, %d txns are pending", w.txnsIn(schemas.TxnRejectPending))
		}
		w.awaitAcknowledged()
		w.store.With(func(b *fake.Bucket) { b.DelayPut = nil; b.Land() }) // Later still, it is an orphan.
		w.commit()
		w.auditDeadlists()
	})
}

func TestReleaseWaitsForAPutThatIsUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const settle = 3 * time.Second
		w := quietWorld(t)
		w.holder.env.PutSettle = settle
		open := w.gateUploads()
		time.Sleep(2 * settle)
		doomed := w.openTxn()
		w.writeLayer(w.holder)
		synctest.Wait()
		w.ballot = w.controller.Move(2)
		_, err := w.holder.begin(w.location(schemas.Detached))
		w.must(err)
		if synctest.Wait(); w.txnsIn(schemas.TxnRejectPending) != 1 {
			t.Fatal("it acknowledged in the middle of a PUT")
		}
		open()
		if synctest.Wait(); w.txnsIn(schemas.TxnRejectPending) != 0 || len(w.sentUnder(doomed, "")) != 1 {
			t.Fatalf("it sent %v, and left %d txns pending", w.sentUnder(doomed, ""), w.txnsIn(schemas.TxnRejectPending))
		}
	})
}

func TestIdleTenantCommitsItsTailOnceAndThenCostsTheCatalogNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := quietWorld(t)
		w.holder.env.Format = agingToy{since: time.Now()}
		w.restart(func() {})
		w.set(schemas.TenantSettings{PITR: time.Hour})
		w.commit()
		commits := len(w.commits())
		for range 20 {
			w.write(mainID, 10, 0, toyBlocks)
			time.Sleep(time.Second)
		}
		time.Sleep(5 * time.Minute)
		if got, lsn := len(w.commits())-commits, w.status(w.holder).Timelines[mainID].RemoteConsistent; got != 1 || lsn != w.histories[mainID].head() {
			t.Fatalf("a small tail took %d commits, up to %s", got, lsn)
		}
		calls, puts, cutoff := w.calls(), w.puts(), w.loaded(mainID).Cutoff()
		time.Sleep(time.Hour)
		if w.calls() != calls || w.puts() != puts || w.loaded(mainID).Cutoff() == cutoff {
			t.Fatalf("an idle hour took %d calls and %d PUTs, and the cutoff went from %s to %s", w.calls()-calls, w.puts()-puts, cutoff, w.loaded(mainID).Cutoff())
		}
	})
}

// agingToy has the log grow older by one record a minute.
type agingToy struct {
	toy
	since time.Time
}

func (f agingToy) LSNAt(_ context.Context, _ kv.Reader, from, head schemas.LSN, _ time.Time) (schemas.LSN, error) {
	return max(from, min(head, toyStart+recordSize*schemas.LSN(time.Since(f.since)/time.Minute))), nil
}
