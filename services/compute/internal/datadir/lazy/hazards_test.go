package lazy

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"

	"github.com/pgvarve/varve/schemas"
)

func TestTruncateThenExtendReadsZeros(t *testing.T) {
	const kept, size = 2*page + 100, 20 * page
	for name, extend := range map[string]func(*Handle) error{
		"fallocate": func(h *Handle) error { return h.Allocate(0, kept, size-kept) },
		"truncate":  func(h *Handle) error { return h.Truncate(size) },
		"write":     func(h *Handle) error { return h.WriteAt(context.Background(), zeros(1), size-1) },
	} {
		t.Run(name, func(t *testing.T) {
			h := open(t, newStore(t, fetchOriginal).NewFile(Segment{Blocks: 20}))
			must(t, h.Truncate(kept))
			must(t, extend(h))
			read(t.Context(), h, 0, 30).expect(t, original(0, 3)[:kept], zeros(size-kept))
		})
	}
}

// duringFetch runs change while a read of the first 4 of 6 blocks waits for them.
// It returns that read's result, and a later read of everything.
func duringFetch(t *testing.T, change func(*File, *Handle)) (waiting, later readResult) {
	gate := make(chan struct{})
	file := newStore(t, heldFetch(gate)).NewFile(Segment{Blocks: 6})
	h := open(t, file)
	result := startRead(t.Context(), h, 0, 4)
	synctest.Wait()
	change(file, h)
	close(gate)
	synctest.Wait()
	return <-result, read(t.Context(), h, 0, 100)
}

func TestFetchInFlightNeverOverwritesAWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, later := duringFetch(t, func(_ *File, h *Handle) { must(t, h.WriteAt(t.Context(), written(page), page)) })
		later.expect(t, original(0, 1), written(page), original(2, 4))
	})
}

func TestFetchInFlightDoesNotSurviveATruncate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		waiting, later := duringFetch(t, func(_ *File, h *Handle) { must(t, h.Truncate(page)) })
		waiting.expect(t, original(0, 1))
		later.expect(t, original(0, 1))
	})
}

func TestFetchInFlightDoesNotSurviveATruncateAndExtend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, later := duringFetch(t, func(_ *File, h *Handle) {
			must(t, h.Truncate(page+1))
			must(t, h.Allocate(0, 0, 8*page))
		})
		later.expect(t, original(0, 2)[:page+1], zeros(7*page-1))
	})
}

func TestFetchInFlightLeavesAnExtensionAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, later := duringFetch(t, func(_ *File, h *Handle) { must(t, h.WriteAt(t.Context(), written(page), 7*page)) })
		later.expect(t, original(0, 6), zeros(page), written(page))
	})
}

func TestDropDuringAFetchServesOpenHandlesAndThenFreesTheFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var dropped *Handle
		waiting, _ := duringFetch(t, func(file *File, h *Handle) {
			file.Remove()
			dropped = h
		})
		waiting.expect(t, original(0, 4))
		dropped.Close()
		if _, err := dropped.file.Open(); err == nil || localFiles(t, dropped.file.store) != 0 {
			t.Fatalf("the dropped file lives on: Open gives %v", err)
		}
	})
}

func fetchNever(ctx context.Context, _ schemas.RelTag, _ schemas.BlockNumber, _ []byte) error {
	<-ctx.Done()
	return ctx.Err()
}

func TestTruncateReleasesReadersAndFetchesWhileThePageserverIsAway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newStore(t, fetchNever)
		h := open(t, store.NewFile(Segment{Blocks: 6}))
		result := startRead(t.Context(), h, 3, 1)
		synctest.Wait()
		must(t, h.Truncate(0))
		(<-result).expect(t)
		synctest.Wait()
		if len(store.slots) != 0 {
			t.Fatal("a fetch of nothing useful goes on")
		}
	})
}

func TestStopFailsWaitingReaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newStore(t, fetchNever)
		result := startRead(t.Context(), open(t, store.NewFile(Segment{Blocks: 6})), 3, 1)
		synctest.Wait()
		store.Stop()
		if got := <-result; !errors.Is(got.err, errClosed) {
			t.Fatalf("got %v", got.err)
		}
	})
}

// The WAL of a truncation reaches the pageserver before PostgreSQL cuts the file.
func TestReadAheadIntoATruncatedTailDoesNotFailTheRead(t *testing.T) {
	beyond := errors.New("beyond the end")
	store := newStore(t, func(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error {
		if int(first)+len(dst)/page > 3 {
			return beyond
		}
		return fetchOriginal(ctx, rel, first, dst)
	})
	h := open(t, store.NewFile(Segment{Blocks: 20}))
	read(t.Context(), h, 1, 2).expect(t, original(1, 2))
	if got := read(t.Context(), h, 3, 1); !errors.Is(got.err, beyond) {
		t.Fatalf("a block that cannot be fetched gave %d bytes and %v", len(got.data), got.err)
	}
}
