package partition

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

func (w *world) newSecondary(id schemas.NodeID) *node {
	n := w.newNode(id)
	w.must(n.SetLocation(w.Context(), w.location(schemas.Secondary)))
	return n
}

func (w *world) fileNames(n *node) (names []string) {
	for _, path := range w.localFiles(n) {
		names = append(names, filepath.Base(path))
	}
	return names
}

// awaitMirrored waits until a secondary has the holder's files and no others, and says so.
func (w *world) awaitMirrored(n *node) {
	fake.Eventually(w, "the secondary has the holder's layers", func() bool {
		t, _ := n.find(thePartition)
		nudge(t.secondary.due) // In place of its timer.
		warmth := n.Warmths()[0]
		return warmth.Done && warmth.Bytes == w.bytesOnDisk(w.holder) && slices.Equal(w.fileNames(n), w.fileNames(w.holder))
	})
}

func TestSecondaryFollowsTheHolderAndIsPromotedWithItsLayers(t *testing.T) {
	w := forgetfulWorld(t)
	n := w.newSecondary(2)
	w.churn(mainID)
	w.commit()
	fake.Eventually(t, "it warms up unasked", func() bool { return len(w.localFiles(n)) == 2 })
	w.compact()
	w.vacuum()
	w.awaitMirrored(n)
	if files := w.localFiles(n); len(files) != 1 {
		t.Fatalf("it kept layers that no commit names: %v", files)
	}

	w.holder.Close()
	w.reachable.Delete("1")
	w.layerGets()
	w.reboot(n, func() {})
	if warmth := n.Warmths(); len(warmth) != 1 || warmth[0].Bytes != w.bytesOnDisk(n) || warmth[0].Bytes == 0 {
		t.Fatalf("after a restart, with the holder dead, it reports %+v", warmth)
	}
	w.moveTo(n)
	if w.check(n, mainID); w.layerGets() != 0 || len(n.Warmths()) != 0 {
		t.Fatal("it fetched a layer, or is still a secondary")
	}
}

func TestSecondaryFetchesOnlyHotLayersAndKeepsThoseThatCool(t *testing.T) {
	w := quietWorld(t)
	for range 3 {
		w.write(mainID, 600, 1, 1)
		w.commit()
	}
	w.restart(w.wipe)
	w.checkRun(w.holder, mainID, w.histories[mainID].head(), 1, 0, 1)
	n := w.newSecondary(2)
	w.awaitMirrored(n)
	hot := w.fileNames(n)
	if len(hot) != 1 {
		t.Fatalf("it fetched %v", hot)
	}

	w.moveTo(w.newNode(3)) // The secondary is not told.
	w.reachable.Delete("1")
	w.checkRun(w.holder, mainID, toyStart, 2, 0, 1)
	fake.Eventually(t, "it has the new holder's layer too", func() bool { return len(w.localFiles(n)) == 2 && n.Warmths()[0].Done })
	if !slices.Contains(w.fileNames(n), hot[0]) {
		t.Fatal("it dropped a layer that the commit still names")
	}
}

func TestSecondaryWithLittleRoomKeepsTheHottest(t *testing.T) {
	w := quietWorld(t)
	for relation := range toyRelations {
		w.append(mainID, record{Op: opCreate, Relation: uint8(relation), Fill: 299})
		w.commit()
	}
	layers := w.committed().Layers()
	w.env.Disk.Budget = warmShare * (layers[1].Size + layers[1].Size/100)
	n := w.newSecondary(2)
	for _, relation := range []int{0, 2} {
		w.checkRun(w.holder, mainID, w.histories[mainID].head(), relation, 0, 1)
		fake.Eventually(t, "it has what was read last", func() bool {
			tenure, _ := n.find(thePartition)
			nudge(tenure.secondary.due)
			held, hottest := tenure.secondary.partition.shelf.OnDisk(layers), w.attachment().config.Shelf.OnDisk(layers)[0]
			return hottest.ID == layers[1+relation].ID && slices.ContainsFunc(held, func(l remote.Layer) bool { return l.ID == hottest.ID })
		})
		if held := w.bytesOnDisk(n); held > w.env.Disk.Budget/warmShare {
			t.Fatalf("it holds %d bytes, of a budget of %d", held, w.env.Disk.Budget)
		}
	}
}

func TestSecondaryFetchesATornLayerAgainAfterARestart(t *testing.T) {
	w := quietWorld(t)
	n := w.newSecondary(2)
	w.awaitMirrored(n)
	w.reboot(n, func() { w.must(os.Truncate(w.localFiles(n)[0], 10)) })
	fake.Eventually(t, "it is whole", func() bool { return n.Warmths()[0].Done && w.bytesOnDisk(n) == w.bytesOnDisk(w.holder) })
}

func TestWarmUpNeedsNoHolder(t *testing.T) {
	w := quietWorld(t)
	manifest := w.commit()
	w.reachable.Delete("1")
	n := w.newSecondary(2)
	fake.Eventually(t, "it is warm", func() bool {
		warmth, err := n.Warm(t.Context(), thePartition, manifest)
		w.must(err)
		return warmth.Done && warmth.Bytes == w.bytesOnDisk(w.holder)
	})
}

func TestSecondariesShareTheirPartOfTheDisk(t *testing.T) {
	disk, first, second := allotments{taken: map[*secondary]int64{}}, &secondary{}, &secondary{}
	take := func(s *secondary, need, want int64) {
		t.Helper()
		if disk.take(s, 100, func(room int64) int64 { return min(need, room) }); disk.taken[s] != want {
			t.Fatalf("one that needs %d got %d, want %d", need, disk.taken[s], want)
		}
	}
	take(first, 500, 100)
	take(second, 30, 30)
	take(first, 500, 70)
	take(second, 500, 50)
	take(first, 500, 50)
	disk.release(second)
	take(first, 500, 100)
}
