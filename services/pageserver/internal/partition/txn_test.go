package partition

import (
	"context"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// startCommit commits main's WAL in the background.
func (w *world) startCommit() <-chan error {
	w.check(w.holder, mainID)
	a, done := w.attachment(), make(chan error, 1)
	go func() {
		_, err := a.Commit(w.Context())
		done <- err
	}()
	return done
}

func (w *world) awaitCommitCalls(more int) {
	calls := func() int { return fake.Read(w.controller, func(k *fake.Catalog) int { return k.CommitCalls }) }
	want := calls() + more
	fake.Eventually(w, "the commit is sent again", func() bool { return calls() >= want })
}

func (w *world) puts() (count int) {
	w.store.With(func(b *fake.Bucket) { count = len(b.Puts) })
	return count
}

func (w *world) awaitRemoteConsistent() {
	fake.Eventually(w, "all is committed", func() bool {
		return w.status(w.holder).Timelines[mainID].RemoteConsistent == w.histories[mainID].head()
	})
}

func TestLostCommitReplyIsAskedForAgain(t *testing.T) {
	w := quietWorld(t)
	w.write(mainID, 100, 0, toyBlocks)
	w.controller.With(func(k *fake.Catalog) { k.LoseReplies = true })
	done := w.startCommit()
	w.awaitCommitCalls(2)
	w.controller.With(func(k *fake.Catalog) { k.LoseReplies = false })
	w.must(<-done)
	w.write(mainID, 100, 0, toyBlocks)
	if manifest := w.commit(); manifest.Txn != 3 || len(w.commits()) != 3 {
		t.Fatalf("the third commit is txn %d, of %d", manifest.Txn, len(w.commits()))
	}
}

func TestReleaseAcknowledgesTheTxnThatALostReplyOpened(t *testing.T) {
	w := quietWorld(t)
	w.controller.With(func(k *fake.Catalog) { k.LoseReplies = true })
	done := w.startCommit()
	w.awaitCommitCalls(1)
	w.ballot = w.controller.Move(2)
	released, err := w.holder.begin(w.location(schemas.Detached))
	w.must(err)
	w.wantError(<-done, schemas.CodeUnavailable, "commit")
	w.controller.With(func(k *fake.Catalog) { k.LoseReplies = false })
	<-released.reached.done
	w.must(released.reached.err)
	if pending, files := w.txnsIn(schemas.TxnRejectPending), w.localFiles(w.holder); pending != 0 || len(files) != 0 {
		t.Fatalf("a detached node left %d txns pending, and the files %v", pending, files)
	}
}

func TestIngestAndReadsGoOnWhileTheControllerIsDown(t *testing.T) {
	w := newWorld(t, 1, 64<<10, 1<<20)
	w.controller.With(func(k *fake.Catalog) { k.Down = true })
	w.write(mainID, 20_000, 0, toyBlocks) // Several times the memory budget.
	done := w.startCommit()
	fake.Eventually(t, "all is flushed", func() bool {
		return w.status(w.holder).Timelines[mainID].DiskConsistent == w.histories[mainID].head()
	})
	if lsn := w.status(w.holder).Timelines[mainID].RemoteConsistent; lsn != toyStart {
		t.Fatalf("remote_consistent_lsn moved to %s with no commit", lsn)
	}
	w.controller.With(func(k *fake.Catalog) { k.Down = false })
	w.awaitRemoteConsistent()
	if err := <-done; err != nil { // Its caller is told of an outage that lasts.
		w.wantError(err, schemas.CodeUnavailable, "keeps trying")
	}
}

func TestFailedUploadIsNeverCommittedNorWrittenTwice(t *testing.T) {
	for _, failing := range []string{"__", "index_part", "manifest", "deadlist"} {
		w := quietWorld(t)
		var failed []string
		w.store.With(func(b *fake.Bucket) {
			b.FailPut = func(key string) bool {
				if !strings.Contains(key, failing) || len(failed) == 3 {
					return false
				}
				failed, b.Objects[key] = append(failed, key), []byte("half of it")
				return true
			}
		})
		w.write(mainID, 100, 0, toyBlocks)
		manifest := w.commit()
		w.vacuum()
		state, err := remote.Load(t.Context(), w.store, thePartition, &manifest)
		w.must(err)
		w.store.With(func(b *fake.Bucket) {
			if want := len(state.Layers()) + 2; len(failed) != 3 || len(b.Objects) != want {
				t.Errorf("after %d failures of %s and a vacuum there are %d objects, want %d", len(failed), failing, len(b.Objects), want)
			}
		})
		w.restart(w.wipe)
		w.check(w.holder, mainID)
	}
}

func TestRejectedNodeCeasesUploadsAcknowledgesAndServesReads(t *testing.T) {
	w := quietWorld(t)
	source, old := w.holder, w.attachment()
	w.moveTo(w.newNode(2))
	w.write(mainID, 100, 0, toyBlocks)
	w.check(source, mainID)
	_, err := old.Commit(t.Context())
	w.wantError(err, schemas.CodeStale, "rejected")
	fake.Eventually(t, "the rejection is acknowledged", func() bool { return w.txnsIn(schemas.TxnRejectAcknowledged) == 1 })

	puts := w.puts()
	w.write(mainID, 100, 1, toyBlocks)
	w.check(source, mainID)
	_, err = old.Commit(t.Context())
	w.wantError(err, schemas.CodeStale, "rejected")
	if status := w.status(source); w.puts() != puts || !status.Rejected || status.Timelines[mainID].RemoteConsistent != toyStart {
		t.Fatalf("a rejected node made %d more PUTs, and says %+v", w.puts()-puts, status)
	}
	w.commit()
}

func TestMoveThereAndBackRefusesDelayedOrders(t *testing.T) {
	w := quietWorld(t)
	a, b, firstBallot := w.holder, w.newNode(2), w.ballot
	w.write(mainID, 100, 0, toyBlocks)
	w.commit()
	w.moveTo(b)
	delayed := w.location(schemas.Detached)
	w.write(mainID, 100, 0, toyBlocks)
	w.commit()
	w.layerGets()
	w.moveTo(a)

	w.wantError(a.SetLocation(t.Context(), delayed), schemas.CodeStale, "revision")
	_, err := a.ForWrites(thePartition, firstBallot)
	w.wantError(err, schemas.CodeStale, "ballot 1")
	if status := w.status(a).Timelines[mainID]; status.RemoteConsistent != w.histories[mainID].head() {
		t.Fatalf("the node did not load the other's commit: %+v", status)
	}
	if w.commit(); w.layerGets() != 1 {
		t.Fatal("the node fetched more than the one layer that it lacked")
	}
}

func TestIdlePartitionCommitsNothing(t *testing.T) {
	w := quietWorld(t)
	w.write(mainID, 100, 0, toyBlocks)
	w.commit()
	w.restart(func() {})
	a, before := w.attachment(), w.puts()
	for range 3 { // The third send returns only after the first has been looked at.
		a.dirty <- struct{}{}
	}
	if len(w.commits()) != 2 || w.puts() != before {
		t.Fatalf("an idle partition made %d commits and %d PUTs", len(w.commits())-2, w.puts()-before)
	}
}

func TestLoadGoesOnAfterItsCallerGivesUp(t *testing.T) {
	w := quietWorld(t)
	w.controller.With(func(k *fake.Catalog) { k.Down = true })
	w.ballot = w.controller.Move(1)
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	w.wantError(w.holder.SetLocation(gone, w.location(schemas.Attached)), schemas.CodeUnavailable, "")
	w.write(mainID, 100, 0, toyBlocks)
	w.check(w.holder, mainID) // The old ballot's attachment serves meanwhile.
	w.controller.With(func(k *fake.Catalog) { k.Down = false })
	fake.Eventually(t, "it is loaded", func() bool { return len(w.status(w.holder).Timelines) == 1 })
	w.commit()
}

func TestWarmSecondaryTakesOverWithNoDownload(t *testing.T) {
	w := quietWorld(t)
	w.write(mainID, 500, 0, toyBlocks)
	manifest, target := w.commit(), w.newNode(2)
	_, err := target.Warm(t.Context(), thePartition, manifest)
	w.wantError(err, schemas.CodeConflict, "not a secondary")
	w.must(target.SetLocation(t.Context(), w.location(schemas.Secondary)))
	fake.Eventually(t, "it is warm", func() bool {
		warmth, err := target.Warm(t.Context(), thePartition, manifest)
		w.must(err)
		return warmth.Done && warmth.Bytes > 0 && warmth.Bytes == warmth.TotalBytes
	})
	if gets, doomed := w.layerGets(), w.txnsIn(schemas.TxnRejectPending); gets != 2 || doomed != 0 {
		t.Fatalf("warming fetched %d layers, and doomed %d txns", gets, doomed)
	}
	w.moveTo(target)
	if w.check(target, mainID); w.layerGets() != 0 {
		t.Fatal("a warm node fetched a layer")
	}
}
