package partition

import (
	"fmt"
	"os"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

func (w *world) refuse(refused bool) {
	w.controller.With(func(k *fake.Catalog) { k.Refused = refused })
}

func (w *world) openTxn() schemas.TxnID {
	return fake.Read(w.controller, func(k *fake.Catalog) schemas.TxnID { return schemas.TxnID(len(k.Txns)) })
}

// crash restarts a node, and waits until it serves with no word from the controller.
func (w *world) crash(n *node, meanwhile func()) {
	w.reboot(n, meanwhile)
	fake.Eventually(w, "it has resumed", func() bool {
		_, err := n.ForReads(thePartition)
		return err == nil
	})
}

// writeLayer has n ingest more of main, and flush it.
func (w *world) writeLayer(n *node) *timeline.Timeline {
	w.write(mainID, 100, 0, toyBlocks)
	return w.flush(n)
}

func (w *world) flush(n *node) *timeline.Timeline {
	w.check(n, mainID)
	a, err := n.ForReads(thePartition)
	w.must(err)
	t, err := a.Timeline(mainID)
	w.must(err)
	w.must(t.Flush(w.Context(), t.LastRecord()))
	return t
}

func (w *world) uploadLayer(n *node) { w.awaitUpload(w.writeLayer(n)) }

func (w *world) awaitUpload(t *timeline.Timeline) {
	fake.Eventually(w, "the layer is uploaded", func() bool {
		files, _ := t.Files()
		return files[len(files)-1].Object() != ""
	})
}

func (w *world) awaitAcknowledged() {
	fake.Eventually(w, "no rejection is pending", func() bool { return w.txnsIn(schemas.TxnRejectPending) == 0 })
}

func TestRestartWithTheControllerDownResumesTheTxn(t *testing.T) {
	t.Parallel() // It mostly waits between retries.
	w := quietWorld(t)
	txn := w.openTxn()
	w.refuse(true)
	w.write(mainID, 100, 0, toyBlocks)
	for range 3 { // Each process writes a layer of the same name.
		w.crash(w.holder, func() {})
		w.awaitUpload(w.flush(w.holder))
	}
	for range timeline.MergeAt { // Some are merged away within the txn.
		w.uploadLayer(w.holder)
	}
	fake.Eventually(t, "they are merged", func() bool { return w.loaded(mainID).Backlog() < timeline.MergeAt })
	if layers := w.sentUnder(txn, "__"); len(layers) < 3+timeline.MergeAt {
		t.Fatalf("txn %d has only %v", txn, layers)
	}
	w.refuse(false)
	w.awaitRemoteConsistent()
	if got := w.commits()[1].Manifest.Txn; got != txn || w.txnsIn(schemas.TxnRejectPending)+w.txnsIn(schemas.TxnRejectAcknowledged) > 0 {
		t.Fatalf("txn %d was open, and %d committed", txn, got)
	}
	w.auditDeadlists()
	w.restart(func() { w.wipe(); w.vacuum() })
	w.check(w.holder, mainID)
}

func TestUploadsGoOnWhileNoCommitCanBeSent(t *testing.T) {
	w := quietWorld(t)
	w.refuse(true)
	done := w.startCommit()
	w.awaitCommitCallsOf(2)
	w.uploadLayer(w.holder)
	w.uploadLayer(w.holder)
	w.refuse(false)
	if err := <-done; err != nil {
		w.wantError(err, schemas.CodeUnavailable, "keeps trying")
	}
	w.awaitRemoteConsistent()
	w.auditDeadlists()
}

func (w *world) awaitCommitCallsOf(total int) {
	fake.Eventually(w, "the commit has been tried", func() bool {
		return fake.Read(w.controller, func(k *fake.Catalog) int { return k.CommitCalls }) >= total
	})
}

func TestCommitInDoubtAtACrashIsResolved(t *testing.T) {
	for _, granted := range []bool{true, false} {
		t.Run(fmt.Sprint("granted ", granted), func(t *testing.T) {
			w := forgetfulWorld(t)
			w.commit()
			txn, calls := w.openTxn(), fake.Read(w.controller, func(k *fake.Catalog) int { return k.CommitCalls })
			w.controller.With(func(k *fake.Catalog) { k.LoseReplies, k.Down = granted, !granted })
			w.writeLayer(w.holder)
			w.awaitCommitCallsOf(calls + 1)
			w.crash(w.holder, func() {
				w.refuse(true)
				w.vacuum()
			})
			puts := w.puts()
			w.writeLayer(w.holder)
			w.awaitCommitCalls(3)
			if lsn := w.status(w.holder).Timelines[mainID].RemoteConsistent; w.puts() != puts || lsn != toyStart {
				t.Fatalf("in doubt, it made %d PUTs and claims to have committed %s", w.puts()-puts, lsn)
			}
			w.controller.With(func(k *fake.Catalog) { k.LoseReplies, k.Down, k.Refused = false, false, false })
			w.awaitRemoteConsistent()
			if last := w.committed().Manifest; last.Txn != txn+1 || last.BaseTxn != txn {
				t.Fatalf("txn %d was in doubt, and then %d committed on %d", txn, last.Txn, last.BaseTxn)
			}
			w.auditDeadlists()
		})
	}
}

func TestNodeDeposedWhileDownDoesNoHarmAndLearnsOfIt(t *testing.T) {
	w := quietWorld(t)
	old, doomed := w.holder, w.openTxn()
	w.crash(old, func() {
		w.moveTo(w.newNode(2))
		w.write(mainID, 100, 1, toyBlocks)
		w.commit()
		w.refuse(true)
	})
	w.uploadLayer(old)
	if len(w.sentUnder(doomed, "__")) == 0 || w.txnsIn(schemas.TxnRejectPending) != 1 {
		t.Fatal("it did not go on under its own txn")
	}
	w.refuse(false)
	w.awaitAcknowledged()
	if !w.status(old).Rejected {
		t.Fatal("it does not know that it was rejected")
	}
	w.commit()
	w.auditDeadlists()

	// An acknowledged txn may have been vacuumed, and must never be resumed.
	w.reboot(old, func() { w.refuse(true) })
	if tenure, _ := old.find(thePartition); tenure != nil {
		t.Fatal("it resumed a txn that it had acknowledged")
	}
}

func TestResumedPartitionThatIsNotAssignedIsDropped(t *testing.T) {
	w := quietWorld(t)
	old := w.holder
	w.crash(old, func() { w.moveTo(w.newNode(2)) })
	old.Assign(t.Context(), nil)
	w.awaitAcknowledged()
	fake.Eventually(t, "its files are gone", func() bool { return len(w.localFiles(old)) == 0 && len(w.stateFiles(old)) == 1 })
	if mode := w.status(old).Mode; mode != schemas.Detached {
		t.Fatalf("it is %s", mode)
	}
}

func TestReturningNodeAcknowledgesItsRejectedTxns(t *testing.T) {
	for _, mode := range []schemas.LocationMode{schemas.Attached, schemas.Secondary, schemas.Detached} {
		for _, wiped := range []bool{false, true} {
			t.Run(fmt.Sprint(mode, " wiped ", wiped), func(t *testing.T) {
				w := quietWorld(t)
				n := w.holder
				w.reboot(n, func() {
					if w.ballot = w.controller.Move(2); mode == schemas.Attached {
						w.ballot = w.controller.Move(1)
					}
					if wiped {
						w.wipe()
					}
				})
				n.Assign(t.Context(), []schemas.Location{w.location(mode)})
				fake.Eventually(t, "it has acknowledged", func() bool { return w.txnsIn(schemas.TxnRejectAcknowledged) == 1 })
			})
		}
	}
}

func TestBookmarkThatCannotBeTrustedGivesWayToANewTxn(t *testing.T) {
	for name, spoil := range map[string]func(w *world, older []byte){
		"lost":        func(w *world, _ []byte) { w.must(os.Remove(w.bookmarkPath(w.holder))) },
		"damaged":     func(w *world, older []byte) { w.flipByte(w.bookmarkPath(w.holder), len(older)/2) },
		"rolled back": func(w *world, older []byte) { w.must(os.WriteFile(w.bookmarkPath(w.holder), older, 0o600)) },
	} {
		t.Run(name, func(t *testing.T) {
			w := quietWorld(t)
			var older []byte
			w.restart(func() {
				var err error
				older, err = os.ReadFile(w.bookmarkPath(w.holder))
				w.must(err)
			})
			w.write(mainID, 100, 0, toyBlocks)
			base := w.commit()
			w.restart(func() { spoil(w, older) })
			fake.Eventually(t, "the old txn is acknowledged", func() bool { return w.txnsIn(schemas.TxnRejectAcknowledged) == 1 })
			w.write(mainID, 100, 0, toyBlocks)
			w.commit()
			if got := w.committed().Manifest.BaseTxn; got != base.Txn {
				t.Fatalf("it built on txn %d, not on %d", got, base.Txn)
			}
			w.auditDeadlists()
		})
	}
}

func TestRestartWithTheStoreDownServesLocalLayers(t *testing.T) {
	w := quietWorld(t)
	w.write(mainID, 100, 0, toyBlocks)
	w.commit()
	w.crash(w.holder, func() {
		w.refuse(true)
		w.store.With(func(b *fake.Bucket) { b.FailGets = true })
	})
	w.write(mainID, 100, 0, toyBlocks)
	w.check(w.holder, mainID)
}

func TestResumedPartitionCollectsNothingUntilItHasItsSettings(t *testing.T) {
	w := forgetfulWorld(t)
	w.churn(mainID)
	w.commit()
	w.crash(w.holder, func() {})
	w.commit()
	_, err := w.attachment().compact(t.Context(), w.loaded(mainID), timeline.Routine)
	w.must(err)
	w.checkAll(mainID, toyStart+800) // The tenant's pitr may have been raised meanwhile.
	w.set(schemas.TenantSettings{})
	w.compact()
	w.wantImagesOnly(mainID, w.histories[mainID].head())
}
