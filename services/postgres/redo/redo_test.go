package redo_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/redo"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/postgres/waltest"
)

func (r *replay) wantNoFaults(t *testing.T) {
	t.Helper()
	if n := len(r.faults); n > 0 {
		t.Errorf("%d faults, starting with:\n%s", n, strings.Join(r.faults[:min(n, 10)], "\n"))
	}
}

// wantStoredPages compares the replayed pages with the files of the stopped server.
func (r *replay) wantStoredPages(t *testing.T) {
	t.Helper()
	const sequenceMagic, specialAt = 0x1717, schemas.PageSize - 8
	compared := 0
	for at, page := range r.pages {
		stored := waltest.Page(r.capture.After, at.rel, at.block)
		// The relation was dropped, is not logged, or is a sequence, which logs ahead.
		if stored == nil || at.rel.Fork == schemas.ForkFreeSpace || le.Uint64(stored[specialAt:]) == sequenceMagic {
			continue
		}
		compared++
		if diff := difference(page, stored, at.block); diff != "" {
			t.Errorf("block %d of %s: %s", at.block, at.rel, diff)
		}
	}
	if compared < 300 {
		t.Errorf("only %d pages were compared", compared)
	}
}

func (r *replay) sample(t testing.TB, name string) sample {
	t.Helper()
	i := slices.IndexFunc(r.samples, func(s sample) bool { return s.name == name })
	if i < 0 {
		t.Fatalf("the workloads have no %s", name)
	}
	return r.samples[i]
}

func wantError(t *testing.T, err error, code schemas.Code, text string) {
	t.Helper()
	if schemas.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want a %s error with %q", err, code, text)
	}
}

func TestRedoWithoutImagesMatchesTheServerAfterEveryRecord(t *testing.T) {
	r := checked(t)
	r.wantNoFaults(t)
	r.wantStoredPages(t)
	t.Logf("compared %d pages, from %d MB of WAL", r.compared, len(r.capture.WAL)>>20)
	if r.compared < 10000 {
		t.Error("that is too few")
	}
}

func TestImagesInEveryCompressionRestoreTheServersPages(t *testing.T) {
	r := imaged(t)
	r.wantNoFaults(t)
	r.wantStoredPages(t)
	for _, compression := range compressionsOf(pgtest.Version(t)) {
		r.require(t, "image/"+compression)
	}
	r.require(t, "image with hole true", "image with hole false",
		"image in XLOG", "image in Heap", "image in Heap2", "image in Btree", "image in Generic",
		"image in Hash", "image in Gin", "image in Gist", "image in SPGist", "image in BRIN")
}

func TestRowLockClearsOnlyTheAllFrozenBit(t *testing.T) {
	locks := 0
	for rec := range checked(t).capture.Records(t) {
		if rec.Name() != "Heap/LOCK" {
			continue
		}
		for _, c := range redo.VisibilityClears(nil, rec) {
			locks++
			if want := (redo.VisibilityClear{Rel: rec.Blocks[0].Rel, Block: rec.Blocks[0].Number, Bits: redo.AllFrozen}); c != want {
				t.Fatalf("got %+v, want %+v", c, want)
			}
		}
	}
	if locks == 0 {
		t.Fatal("no lock cleared the bit")
	}
}

func TestHintWithNoImageChangesNothing(t *testing.T) {
	s := checked(t).sample(t, "XLOG/FPI_FOR_HINT/block0")
	change, standsAlone, err := redo.AppendChange([]byte("kept"), s.rec, s.index)
	if string(change) != "kept" || standsAlone || err != nil {
		t.Fatalf("got %q, %t, %v", change, standsAlone, err)
	}
	page := bytes.Clone(s.before)
	must(t, redo.Apply(page, s.block(), s.rec.End, nil))
	if !bytes.Equal(page, s.before) {
		t.Fatal("the page changed")
	}
}

func TestChecksumsMatchTheServers(t *testing.T) {
	const checksumAt = 8
	r := checked(t)
	for at := range r.pages {
		stored := waltest.Page(r.capture.After, at.rel, at.block)
		if stored == nil || le.Uint16(stored[checksumAt:]) == 0 {
			continue
		}
		page := bytes.Clone(stored)
		page[checksumAt]++
		if redo.SetChecksum(page, at.block); !bytes.Equal(page, stored) {
			t.Fatalf("block %d of %s has another checksum than the server gave it", at.block, at.rel)
		}
		r.seen["checksum"]++
	}
	r.require(t, "checksum")
}

func TestUnusedPageStaysAllZeros(t *testing.T) {
	page := unpackAt(t, wal.Image{Data: make([]byte, schemas.PageSize)}, 0x1000)
	redo.SetChecksum(page, 7)
	if !bytes.Equal(page, make([]byte, schemas.PageSize)) {
		t.Fatalf("it starts with %x", page[:pageHeaderSize])
	}
}

func TestMapBitsLandOnLaterMapPages(t *testing.T) {
	s := checked(t).sample(t, "Heap2/VISIBLE/block0")
	rec := withoutCheckImages(s.rec)
	rec.Blocks[0].Number, rec.Blocks[1].Number = 3, 4*blocksPerMapPage-1
	rec.Main[len(rec.Main)-1] = redo.AllVisible
	change, _, err := redo.AppendChange(nil, rec, 0)
	must(t, err)
	page := make([]byte, schemas.PageSize)
	must(t, redo.Apply(page, 3, rec.End, change))
	if want := append(make([]byte, schemas.PageSize-pageHeaderSize-1), 0x40); !bytes.Equal(page[pageHeaderSize:], want) {
		t.Fatal("another bit than the last entry's was set")
	}
	wantError(t, redo.Apply(page, 2, rec.End, change), schemas.CodeBroken, "not on this page")
}

// The server's own check ignores this field, but pruning after a restart rests on it.
func TestOldestDeleterMarksThePagePrunableAcrossWraparound(t *testing.T) {
	const pruneXIDAt = 20
	s := checked(t).sample(t, "Heap/DELETE/block0")
	rec, page := withoutCheckImages(s.rec), bytes.Clone(s.before)
	le.PutUint32(page[pruneXIDAt:], 0)
	for _, step := range []struct{ xid, want uint32 }{{5, 5}, {9, 5}, {1<<32 - 3, 1<<32 - 3}, {4, 1<<32 - 3}} {
		rec.XID = step.xid
		change, _, err := redo.AppendChange(nil, rec, s.index)
		must(t, err)
		must(t, redo.Apply(page, s.block(), rec.End, change))
		if got := le.Uint32(page[pruneXIDAt:]); got != step.want {
			t.Fatalf("after xid %d the page has %d, want %d", step.xid, got, step.want)
		}
	}
}

func TestWrongInputIsRefused(t *testing.T) {
	r := checked(t)
	heap, btree := r.sample(t, "Heap/INSERT/block0"), r.sample(t, "Btree/INSERT_LEAF/block0")
	apply := func(page, change []byte) error { return redo.Apply(bytes.Clone(page), 0, 1, change) }

	wantError(t, apply(heap.before, append([]byte{2}, heap.change[1:]...)), schemas.CodeBroken, "upgrade Varve")
	wantError(t, apply(heap.before[1:], heap.change), schemas.CodeInvalid, "8191")
	wantError(t, apply(make([]byte, schemas.PageSize), heap.change), schemas.CodeBroken, "out of order")
	wantError(t, apply(btree.before, heap.change), schemas.CodeBroken, "another kind")
	wantError(t, apply(heap.before, btree.change), schemas.CodeBroken, "another kind")

	once := bytes.Clone(heap.before)
	must(t, redo.Apply(once, 0, 1, heap.change))
	wantError(t, apply(once, heap.change), schemas.CodeBroken, "in use")

	rec := withoutCheckImages(heap.rec)
	_, _, err := redo.AppendChange(nil, rec, 1)
	wantError(t, err, schemas.CodeInvalid, "no block 1")
	rec.Blocks[0].WillInit = true
	_, _, err = redo.AppendChange(nil, rec, 0)
	wantError(t, err, schemas.CodeBroken, "built anew")
	rec.Version = 14
	_, _, err = redo.AppendChange(nil, rec, 0)
	wantError(t, err, schemas.CodeBroken, "PostgreSQL 14")
}

func TestChangesCarryLittleMoreThanTheirBlocksData(t *testing.T) {
	const overhead = 40
	for _, s := range allSamples(t) {
		b := s.rec.Blocks[s.index]
		limit := len(b.Data) + len(b.Image.Data) + overhead
		if len(b.Data) == 0 && s.rec.Rmgr > wal.RmgrBtree {
			limit += len(s.rec.Main) * 5 / 4 // These keep tuples or slots in the main data.
		} else if strings.Contains(s.name, "MULTI_INSERT") {
			limit += 2 * int(le.Uint16(s.rec.Main[2:])) // A slot for each tuple.
		}
		if len(s.change) > limit {
			t.Errorf("%s takes %d bytes, more than %d", s.name, len(s.change), limit)
		}
	}
}

func TestRedoDoesNotAllocate(t *testing.T) {
	page, buffer := make([]byte, schemas.PageSize), make([]byte, 0, 2*schemas.PageSize)
	clears := make([]redo.VisibilityClear, 0, 2)
	for _, s := range allSamples(t) {
		allocations := testing.AllocsPerRun(20, func() {
			copy(page, s.before)
			change, _, err := redo.AppendChange(buffer, s.rec, s.index)
			if err != nil || redo.Apply(page, s.block(), s.rec.End, change) != nil {
				t.Fatalf("%s failed", s.name)
			}
			redo.VisibilityClears(clears, s.rec)
			redo.SetChecksum(page, s.block())
		})
		if allocations > 0 {
			t.Errorf("%s allocates %v times", s.name, allocations)
		}
	}
}

// BenchmarkApply includes the copy that resets the page: see its "copy" case.
func BenchmarkApply(b *testing.B) {
	samples := slices.SortedFunc(slices.Values(allSamples(b)), func(x, y sample) int { return strings.Compare(x.name, y.name) })
	page := make([]byte, schemas.PageSize)
	b.Run("copy", func(b *testing.B) {
		for b.Loop() {
			copy(page, samples[0].before)
		}
	})
	for _, s := range samples {
		b.Run(s.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				copy(page, s.before)
				if err := redo.Apply(page, s.block(), s.rec.End, s.change); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(len(s.change)), "B/change")
		})
	}
}

func BenchmarkSetChecksum(b *testing.B) {
	page := bytes.Repeat([]byte{1}, schemas.PageSize)
	b.SetBytes(schemas.PageSize)
	for b.Loop() {
		redo.SetChecksum(page, 1)
	}
}
