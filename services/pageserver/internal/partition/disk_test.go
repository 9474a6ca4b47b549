package partition

import (
	"bytes"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
)

func TestLayerIsFetchedOnceHoweverManyWait(t *testing.T) {
	w := quietWorld(t)
	w.restart(w.wipe)
	var started, readers sync.WaitGroup
	w.store.With(func(*fake.Bucket) { // The store hangs until all have started.
		for range 32 {
			started.Add(1)
			readers.Go(func() {
				started.Done()
				if got, err := w.read(w.holder, mainID, toyStart, 0, 0, 1); !bytes.Equal(got, toyImage(importedFill)) {
					t.Errorf("a read is wrong (error: %v)", err)
				}
			})
		}
		started.Wait()
	})
	readers.Wait()
	if gets := w.layerGets(); gets != 1 {
		t.Fatalf("one layer was fetched %d times", gets)
	}
}

func TestReadVisitsNoLayerThatCannotMatter(t *testing.T) {
	w := quietWorld(t)
	for range 20 {
		w.write(mainID, 600, 1, 1)
		w.write(mainID, 50, 3, toyBlocks)
		w.commit()
	}
	w.restart(w.wipe)
	w.layerGets()
	head := w.histories[mainID].head()
	if w.checkRun(w.holder, mainID, head, 2, 0, toyBlocks); w.layerGets() != 1 {
		t.Fatal("a read of a quiet relation fetched more than its image layer")
	}
	if w.checkRun(w.holder, mainID, head, 1, 0, 1); w.layerGets() != 1 {
		t.Fatal("a read of a hot page went past the newest layer")
	}
}

func TestDamagedLocalLayerIsFetchedAgain(t *testing.T) {
	w := quietWorld(t)
	w.write(mainID, 3000, 0, toyBlocks)
	w.commit()
	w.restart(func() {})
	if w.check(w.holder, mainID); w.layerGets() != 0 {
		t.Fatal("a restart fetched layers that were on the disk")
	}
	for _, file := range w.localFiles(w.holder) {
		info, err := os.Stat(file)
		w.must(err)
		w.flipByte(file, int(info.Size()/2))
	}
	if w.check(w.holder, mainID); w.layerGets() != 2 {
		t.Fatal("the two damaged layers were not each fetched once")
	}
	files := w.localFiles(w.holder)
	w.restart(func() {
		w.must(os.Rename(files[0], files[1]))
		w.must(os.WriteFile(files[0], nil, 0o600))
	})
	if w.check(w.holder, mainID); w.layerGets() != 2 {
		t.Fatal("an empty file and a misnamed one were not each fetched once")
	}
}

func TestDamagedOrMissingObjectGivesAnErrorAndNoValue(t *testing.T) {
	w := quietWorld(t)
	w.restart(w.wipe)
	change := func(part string, do func(b *fake.Bucket, key string)) {
		w.store.With(func(b *fake.Bucket) {
			for key := range b.Objects {
				if strings.Contains(key, part) {
					do(b, key)
				}
			}
		})
	}
	flip := func(b *fake.Bucket, key string) { b.Objects[key][100] ^= 1 }
	read := func() error {
		_, err := w.read(w.holder, mainID, toyStart, 0, 0, toyBlocks)
		return err
	}
	change("__", flip)
	w.wantError(read(), schemas.CodeBroken, "fails its checksum")
	change("__", func(b *fake.Bucket, key string) { delete(b.Objects, key) })
	w.wantError(read(), schemas.CodeUnavailable, "refresh the tenant's route")
	fake.Eventually(t, "a commit proves the object lost", func() bool { return !schemas.Retryable(read()) })
	w.wantError(read(), schemas.CodeNotFound, "is missing")
	if commits := len(w.commits()); commits != 2 {
		t.Fatalf("one missing object took %d commits", commits-1)
	}
	w.restart(func() { w.wipe(); change("index_part", flip) })
	w.wantError(read(), schemas.CodeBroken, "is not what was committed")
}

func TestIngestOutlastsAnOutageOfTheStore(t *testing.T) {
	w := quietWorld(t)
	w.restart(w.wipe)
	w.store.With(func(b *fake.Bucket) { b.FailGets = true })
	w.append(mainID, record{Op: opChange, Fill: 64}) // Its ingest reads.
	gets := 0
	fake.Eventually(t, "the download is tried again", func() bool { gets += w.layerGets(); return gets >= 2 })
	w.store.With(func(b *fake.Bucket) { b.FailGets = false })
	w.check(w.holder, mainID)
}

func TestLayerDamagedBeforeItsUploadIsIngestedAgain(t *testing.T) {
	w := quietWorld(t)
	w.store.With(func(b *fake.Bucket) { b.FailPut = func(string) bool { return true } })
	w.write(mainID, 100, 0, toyBlocks)
	done := w.startCommit()
	fake.Eventually(t, "it is flushed", func() bool { return w.status(w.holder).Timelines[mainID].DiskConsistent > toyStart })
	for _, file := range w.localFiles(w.holder) {
		w.flipByte(file, 100)
	}
	w.wantError(<-done, schemas.CodeUnavailable, "ingested again")
	w.store.With(func(b *fake.Bucket) { b.FailPut = nil })
	fake.Eventually(t, "it is loaded again", func() bool {
		status, loaded := w.status(w.holder).Timelines[mainID]
		return loaded && status.DiskConsistent == toyStart
	})
	w.commit()
	w.restart(w.wipe)
	w.check(w.holder, mainID)
}

func TestFailedFlushMovesNoLSN(t *testing.T) {
	w := quietWorld(t)
	w.write(mainID, 100, 0, toyBlocks)
	w.check(w.holder, mainID)
	dir := w.holder.dirOf(thePartition)
	w.must(os.Rename(dir, dir+".away"))
	w.must(os.WriteFile(dir, nil, 0o600))
	_, err := w.attachment().Commit(t.Context())
	w.wantError(err, schemas.CodeUnavailable, "cannot flush")
	if status := w.status(w.holder).Timelines[mainID]; status.DiskConsistent != toyStart || status.RemoteConsistent != toyStart {
		t.Fatalf("after a failed flush the status is %+v", status)
	}
	w.check(w.holder, mainID)
	w.must(os.Remove(dir))
	fake.Eventually(t, "the flush is tried again", func() bool { return w.status(w.holder).Timelines[mainID].DiskConsistent > toyStart })
	w.awaitRemoteConsistent()
}
