package lazy

import (
	"context"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/pgvarve/varve/schemas"
)

const budgetBlocks = 4 * groupBlocks

func blocksOnDisk(t *testing.T, h *Handle) int {
	var stat syscall.Stat_t
	must(t, syscall.Fstat(h.Descriptor(), &stat))
	return int(stat.Blocks * 512 / page)
}

func scan(t *testing.T, h *Handle, first, end int) {
	t.Helper()
	for block := first; block < end; block++ {
		read(t.Context(), h, block, 1).expect(t, original(block, 1))
	}
	synctest.Wait()
}

func TestCleanBlocksStayWithinTheBudgetAndWrittenOnesStay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 8 * budgetBlocks
		store := newStore(t, fetchOriginal)
		store.SetBudget(offsetOf(budgetBlocks))
		store.StartFilling()
		file := store.NewFile(Segment{Blocks: size})
		h := open(t, file)
		scan(t, h, 0, 2)
		must(t, h.WriteAt(t.Context(), written(page+10), 0))
		for range 2 {
			scan(t, h, 2, size)
			if held := blocksOnDisk(t, h); held > budgetBlocks+4 { // Two written, and the file system's own.
				t.Fatalf("%d blocks are on the disk, with a budget of %d", held, budgetBlocks)
			}
		}
		read(t.Context(), h, 0, 2).expect(t, written(page+10), original(1, 1)[10:])
		if file.HandOver() {
			t.Fatal("a file with evicted blocks was handed over")
		}
	})
}

func TestNothingIsEvictedFromAFileThatWasHandedOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newStore(t, fetchOriginal)
		store.SetBudget(offsetOf(budgetBlocks))
		small, second := store.NewFile(Segment{Blocks: budgetBlocks / 2}), store.NewFile(Segment{Blocks: 1})
		h := open(t, small)
		scan(t, h, 0, budgetBlocks/2)
		scan(t, open(t, second), 0, 1)
		if !small.HandOver() || second.HandOver() {
			t.Fatal("files are not handed over up to exactly half of the budget")
		}
		_, err := syscall.Pwrite(h.Descriptor(), written(page), 0) // As the kernel would, unseen.
		must(t, err)
		scan(t, open(t, store.NewFile(Segment{Blocks: 4 * budgetBlocks})), 0, 4*budgetBlocks)
		read(t.Context(), h, 0, 2).expect(t, written(page), original(1, 1))

		h.Close()
		if small.Remove(); !store.cache.canKeep(budgetBlocks / 2) {
			t.Fatal("a removed file still counts")
		}
	})
}

func TestBlocksThatAreReadOftenOutlastAScan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const hotRelation = 1
		hotFetches := 0
		store := newStore(t, func(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error {
			if rel.Relation == hotRelation {
				hotFetches++
			}
			return fetchOriginal(ctx, rel, first, dst)
		})
		store.SetBudget(offsetOf(4 * budgetBlocks))
		hot := open(t, store.NewFile(Segment{Rel: schemas.RelTag{Relation: hotRelation}, Blocks: 1}))
		cold := open(t, store.NewFile(Segment{Blocks: 1 << 16}))
		for group := range 100 {
			scan(t, hot, 0, 1)
			scan(t, hot, 0, 1)
			scan(t, cold, group*groupBlocks, group*groupBlocks+1)
		}
		if hotFetches != 1 || blocksOnDisk(t, cold) >= 100*clusterBlocks {
			t.Fatalf("the hot block was fetched %d times, and %d cold ones stay", hotFetches, blocksOnDisk(t, cold))
		}
	})
}
