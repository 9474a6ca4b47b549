package partition

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

// firstOfTwo is the share that these tests narrow to.
var firstOfTwo = kv.Share{Count: 2}

// someRelation returns one that firstOfTwo owns, or one that it does not.
func (w *world) someRelation(own bool) int {
	for relation := range toyRelations {
		if (toy{}).Keeps(firstOfTwo, toyKey(relation, 0)) == own {
			return relation
		}
	}
	w.Fatal("the toy's relations all hash alike")
	return 0
}

// foreignLayers counts the committed layers that have a page of another partition.
func (w *world) foreignLayers() int {
	first := w.someRelation(false)
	return len(slices.DeleteFunc(w.committed().Layers(), func(l remote.Layer) bool {
		return !l.Extents.Overlaps(kv.KeyRange{Start: toyKey(first, 0), End: toyKey(first, toyBlocks)})
	}))
}

func TestCompactionDropsForeignKeysFromHistoryAncestorsAndBranchPoints(t *testing.T) {
	w := forgetfulWorld(t)
	point := w.churn(mainID)
	_, err := w.branch(childID, mainID, point)
	w.must(err)
	cutoff := w.churn(mainID)
	w.compact() // The branch point is now an image below the cutoff.
	w.set(schemas.DefaultSettings())
	w.churn(childID)
	middle := w.churn(mainID)
	w.commit()

	w.attachment().Serve(2)
	head := w.churn(mainID)
	if w.foreignLayers() == 0 {
		t.Fatal("there is nothing to drop")
	}
	w.compact()
	if left := w.foreignLayers(); left > 0 {
		t.Errorf("%d layers still have foreign keys", left)
	}
	w.vacuum()
	for _, lsn := range []schemas.LSN{cutoff, cutoff + 800, middle, head} {
		w.checkAll(mainID, lsn)
	}
	w.checkAll(childID, point)
	w.check(w.holder, childID)

	before := w.committed().Layers()
	w.compact()
	for _, l := range w.committed().Layers() {
		if !slices.ContainsFunc(before, func(old remote.Layer) bool { return old.ID == l.ID }) {
			t.Errorf("a second compaction has written %s", l.Name)
		}
	}
}

func TestForeignKeysGoInTheBackgroundAFewLayersAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 4<<10, roomy)
		for range 5 {
			w.append(mainID, record{Op: opCreate, Relation: uint8(w.someRelation(false)), Fill: 299})
			w.commit()
		}
		w.compact()
		w.attachment().Serve(2)
		unswept := func() int {
			synctest.Wait()
			return len(slices.DeleteFunc(w.committed().Layers(), func(l remote.Layer) bool { return l.Count == 2 }))
		}
		all := unswept()
		if all <= timeline.TilesPerRound {
			t.Fatalf("%d layers are too few to show a pace", all)
		}
		for minute, left := 1, all; left > 0; minute++ {
			time.Sleep(collectEvery)
			now := unswept()
			if minute == 1 && now != all || left-now > timeline.TilesPerRound || minute > 2+all/timeline.TilesPerRound {
				t.Fatalf("in minute %d the layers to rewrite went from %d to %d, of %d", minute, left, now, all)
			}
			left = now
		}
		if left := w.foreignLayers(); left > 0 {
			t.Errorf("%d layers still have foreign keys", left)
		}
		w.check(w.holder, mainID)
	})
}

func TestPartitionThatGetsNoPagesStillAdvances(t *testing.T) {
	w := quietWorld(t)
	w.attachment().Serve(2)
	w.compact()
	for range 3 {
		w.write(mainID, 100, w.someRelation(false), toyBlocks)
		w.commit()
	}
	w.compact() // It merges layers that are empty.
	commits := w.commits()
	if got, head := commits[len(commits)-1].RemoteConsistent[mainID], w.histories[mainID].head(); got != head {
		t.Errorf("it has committed up to %s, want %s", got, head)
	}
	w.check(w.holder, mainID)
}

func TestReadThatASplitOvertakesIsRefused(t *testing.T) {
	w := quietWorld(t)
	foreign, overtake := w.someRelation(false), func() {}
	w.env.Format = hookedToy{rebuilding: &overtake}
	w.moveTo(w.newNode(2))
	overtake = func() { w.attachment().Serve(2) }
	if page, err := w.read(w.holder, mainID, toyStart, foreign, 0, 1); !errors.Is(err, kv.ErrForeign) {
		t.Errorf("it gave %d bytes and %v", len(page), err)
	}
}

func TestIngestThatASplitOvertakesCanFinishItsRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := quietWorld(t)
		foreign, resume, read := w.someRelation(false), make(chan struct{}), make(chan error, 1)
		w.env.Format = hookedToy{rebuilding: new(func() {}), feeding: func(store kv.Writer) {
			<-resume
			_, err := store.Get(t.Context(), nil, toyKey(foreign, 0), toyStart) // As the copy of a database does.
			read <- err
		}}
		w.moveTo(w.newNode(2))
		w.write(mainID, 1, foreign, 1)
		synctest.Wait()
		a, main, compacted := w.attachment(), w.loaded(mainID), make(chan error)
		a.Serve(2)
		go func() {
			_, err := a.compact(t.Context(), main, timeline.Thorough)
			compacted <- err
		}()
		synctest.Wait()
		close(resume)
		w.must(errors.Join(<-read, <-compacted))
	})
}

func TestCompactionThatASplitOvertakesKeepsWhatIngestStillReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, overtake := forgetfulWorld(t), func() {}
		head, foreign := w.churn(mainID), w.someRelation(false)
		w.commit()
		w.env.Format = collectingToy{collecting: &overtake}
		w.moveTo(w.newNode(2))
		a, main := w.attachment(), w.loaded(mainID)
		<-a.grace.done
		synctest.Wait()

		overtake = func() { a.Serve(2) }
		_, err := a.compact(t.Context(), main, timeline.Thorough)
		w.must(err)
		files, _ := main.Files()
		if a.Share() != firstOfTwo || !slices.ContainsFunc(files, func(l *shelf.Layer) bool { return l.Info().Name.Image && l.Info().Name.Start == head }) {
			t.Fatal("the compaction was not overtaken, or has made no image")
		}
		// This is the view of an Apply that began before the split.
		got, err := main.Writer().GetRun(t.Context(), nil, toyKey(foreign, 0), toyBlocks, head)
		if err != nil || !bytes.Equal(got, w.histories[mainID].run(foreign, 0, toyBlocks)) {
			t.Errorf("ingest read %d bytes and %v", len(got), err)
		}
	})
}

// collectingToy calls a function when a compaction moves a cutoff, before it writes anything.
type collectingToy struct {
	toy
	collecting *func()
}

func (c collectingToy) RecordAt(ctx context.Context, t *timeline.Timeline, at schemas.LSN) (start, end schemas.LSN, err error) {
	(*c.collecting)()
	return c.toy.RecordAt(ctx, t, at)
}

// hookedToy calls functions in the middle of each read, and before ingest's first Feed.
type hookedToy struct {
	toy
	rebuilding *func()
	feeding    func(kv.Writer)
}

func (h hookedToy) NewIngest(ctx context.Context, w kv.Writer, share kv.Share, origin schemas.LogOrigin, from schemas.LSN) (Ingest, error) {
	h.feeding(w)
	return h.toy.NewIngest(ctx, w, share, origin, from)
}

func (h hookedToy) Rebuild(dst []byte, key schemas.Key, versions []kv.Version) ([]byte, error) {
	(*h.rebuilding)()
	return h.toy.Rebuild(dst, key, versions)
}
