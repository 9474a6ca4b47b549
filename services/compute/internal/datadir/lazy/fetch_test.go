package lazy

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/pgvarve/varve/schemas"
)

type fetchCounter struct{ calls, blocks atomic.Int64 }

func (c *fetchCounter) fetch(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error {
	c.calls.Add(1)
	c.blocks.Add(int64(len(dst) / page))
	return fetchOriginal(ctx, rel, first, dst)
}

func TestUnusedFilesCostNoIO(t *testing.T) {
	var count fetchCounter
	store := newStore(t, count.fetch)
	info, err := store.NewFile(Segment{Blocks: 1000}).Stat()
	must(t, err)
	if info.Size != 1000*page || count.calls.Load() != 0 || localFiles(t, store) != 0 {
		t.Fatalf("size %d after %d fetches, with %d local files", info.Size, count.calls.Load(), localFiles(t, store))
	}
}

func TestOnlyPartlyWrittenBlocksAreFetchedForAWrite(t *testing.T) {
	var count fetchCounter
	h := open(t, newStore(t, count.fetch).NewFile(Segment{First: 500, Blocks: 4}))
	must(t, h.WriteAt(t.Context(), written(3*page), 10))
	read(t.Context(), h, 0, 4).expect(t, original(500, 1)[:10], written(3*page), original(503, 1)[10:])
	if count.blocks.Load() != 2 {
		t.Fatalf("fetched %d blocks, want the two at the edges", count.blocks.Load())
	}
}

func TestScanFetchesEachBlockOnceInBatchesAndAhead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const blocks = 1000
		var count fetchCounter
		h := open(t, newStore(t, count.fetch).NewFile(Segment{Blocks: blocks}))
		for block := range blocks {
			if block > 0 && h.file.isMissing(block) {
				t.Fatalf("the scan had to wait for block %d", block)
			}
			read(t.Context(), h, block, 1).expect(t, original(block, 1))
			synctest.Wait()
			if lead := count.blocks.Load() - int64(block); lead > 3*maxWindowBlocks {
				t.Fatalf("read-ahead leads by %d blocks", lead)
			}
		}
		if count.blocks.Load() != blocks || count.calls.Load() > blocks/batchBlocks+4 {
			t.Fatalf("%d fetches brought %d blocks", count.calls.Load(), count.blocks.Load())
		}
	})
}

func TestReadersShareFetchesUpToABound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const clusters = 2 * maxFetches
		gate := make(chan struct{})
		var calls atomic.Int64
		h := open(t, newStore(t, func(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error {
			calls.Add(1)
			return heldFetch(gate)(ctx, rel, first, dst)
		}).NewFile(Segment{Blocks: clusters * clusterBlocks}))
		results := map[int]<-chan readResult{}
		for block := 0; block < clusters*clusterBlocks; block += clusterBlocks / 2 {
			results[block] = startRead(t.Context(), h, block, 1)
		}
		synctest.Wait()
		running := calls.Load()
		close(gate)
		for block, result := range results {
			(<-result).expect(t, original(block, 1))
		}
		if running != maxFetches || calls.Load() != clusters {
			t.Fatalf("%d fetches at once, and %d in all", running, calls.Load())
		}
	})
}

func TestSmallAndHotFilesAreFilledAndColdOnesAreNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newStore(t, fetchOriginal)
		store.StartFilling()
		for _, c := range []struct {
			blocks, reads int
			whole         bool
		}{{100, 0, false}, {100, 1, true}, {2000, 3, false}, {2000, 20, true}} {
			file := store.NewFile(Segment{Blocks: c.blocks})
			h := open(t, file)
			for i := range c.reads {
				read(t.Context(), h, i*97, 1).expect(t, original(i*97, 1))
			}
			synctest.Wait()
			if file.Whole() != c.whole {
				t.Fatalf("%d blocks after %d reads: whole is %t", c.blocks, c.reads, file.Whole())
			}
			read(t.Context(), h, 0, c.blocks).expect(t, original(0, c.blocks))
		}
	})
}
