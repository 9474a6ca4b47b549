package partition

import (
	"os"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
)

const (
	smallLayers = 16 << 10
	smallDisk   = 64 << 10
)

// crampedWorld returns a world whose nodes have a small disk budget.
func crampedWorld(t *testing.T) *world {
	w := newWorld(t, 1, smallLayers, roomy)
	w.env.Disk.Budget = smallDisk
	w.holder.env.Disk = w.env.Disk
	w.restart(func() {})
	return w
}

func (w *world) bytesOnDisk(n *node) (total int64) {
	for _, file := range w.localFiles(n) {
		if info, err := os.Stat(file); err == nil {
			total += info.Size()
		}
	}
	return total
}

func TestWarmUpLargerThanTheBudgetEnds(t *testing.T) {
	w := crampedWorld(t)
	w.write(mainID, 6000, 0, toyBlocks)
	manifest := w.commit()
	var stored int64
	for _, l := range w.attachment().lines() {
		files, _ := l.Files()
		for _, file := range files {
			stored += file.Info().Size
		}
	}
	target := w.newNode(2)
	w.must(target.SetLocation(t.Context(), w.location(schemas.Secondary)))
	fake.Eventually(t, "it is warm", func() bool {
		warmth, err := target.Warm(t.Context(), thePartition, manifest)
		w.must(err)
		return warmth.Done && warmth.Bytes == warmth.TotalBytes
	})
	if held := w.bytesOnDisk(target); held == 0 || held > smallDisk/warmShare || stored < 2*smallDisk {
		t.Fatalf("the secondary holds %d of %d bytes", held, stored)
	}
	w.moveTo(target)
	w.check(target, mainID)
	fake.Eventually(t, "the disk is within its budget", func() bool { return w.bytesOnDisk(target) <= smallDisk })
}

func TestIngestWaitsForUploadsAndReadsGoOn(t *testing.T) {
	w := crampedWorld(t)
	w.store.With(func(b *fake.Bucket) { b.FailPut = func(string) bool { return true } })
	w.write(mainID, 12_000, 0, toyBlocks)
	line, err := w.attachment().Timeline(mainID)
	w.must(err)
	fake.Eventually(t, "ingest waits", func() bool { return w.attachment().config.Shelf.Crowded() != nil })
	for range 3 {
		w.checkRun(w.holder, mainID, line.LastRecord(), 0, 0, toyBlocks)
	}
	if err := line.Wait(t.Context(), w.histories[mainID].head(), longestPause); err == nil || !strings.Contains(err.Error(), "await their upload") {
		t.Fatalf("with %d bytes on the disk, a wait for the head gave %v", w.bytesOnDisk(w.holder), err)
	}
	w.store.With(func(b *fake.Bucket) { b.FailPut = nil })
	w.commit()
}
