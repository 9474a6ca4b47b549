package pgdata

import (
	"bytes"
	"errors"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/wal"
)

var testRel = schemas.RelTag{Tablespace: defaultTablespace, Database: 5, Relation: 70000}

// apply ingests a record as if it had been decoded.
func (tl *timeline) apply(rec wal.Record) {
	tl.t.Helper()
	check(tl.t, tl.tryFeed(nil))
	rec.Start, rec.End, rec.Version = tl.head, tl.head+64, tl.origin.PGVersion
	tl.ingest.ingest(&rec)
	check(tl.t, tl.tryFeed(nil))
}

func (tl *timeline) record(rmgr wal.Rmgr, info uint8, words ...uint32) {
	tl.apply(wal.Record{Rmgr: rmgr, Info: info, XID: 900, Main: fromWords(words)})
}

// fill logs an image of a page whose every byte is 0xFF.
func (tl *timeline) fill(rel schemas.RelTag, block schemas.BlockNumber) {

	image := wal.Image{Data: bytes.Repeat([]byte{0xFF}, schemas.PageSize), Apply: true}
	tl.apply(wal.Record{Rmgr: wal.RmgrXLOG, Info: xlogImages, Blocks: []wal.Block{{Rel: rel, Number: block, Image: image}}})
}

func (tl *timeline) truncate(blocks uint32) {
	tl.record(wal.RmgrStorage, storageTruncate, blocks, defaultTablespace, 5, 70000, truncateMain|truncateVisibility)
}

func (tl *timeline) page(rel schemas.RelTag, block schemas.BlockNumber) ([]byte, error) {
	return ReadPages(tl.t.Context(), tl.store, nil, rel, block, 1, tl.head)
}

func TestOldPagesNeverShowAgain(t *testing.T) {
	base := fresh(t)
	for name, remove := range map[string]func(*timeline){
		"truncation": func(tl *timeline) { tl.truncate(1) },
		"a drop": func(tl *timeline) {
			tl.record(wal.RmgrTransaction, xactHasParts, 0, 0, hasDrops, 1, defaultTablespace, 5, 70000)
		},
		"a new file":           func(tl *timeline) { tl.record(wal.RmgrStorage, storageCreate, defaultTablespace, 5, 70000, 0) },
		"its database's drop":  func(tl *timeline) { tl.record(wal.RmgrDatabase, databaseDrop, 5, 1, defaultTablespace) },
		"a copy over its home": func(tl *timeline) { tl.record(wal.RmgrDatabase, databaseCopyFiles, 5, 1663, 1, 1663) },
	} {
		tl, _ := base.branch(t, base.head)
		tl.fill(testRel, 2)
		before := tl.head
		remove(tl)
		if _, err := tl.page(testRel, 2); schemas.CodeOf(err) != schemas.CodeNotFound {
			t.Errorf("after %s: got %v", name, err)
		}
		tl.fill(testRel, 4)
		if page, err := tl.page(testRel, 2); !bytes.Equal(page, zeroPage[:]) {
			t.Errorf("after %s and an extension, the page is not zeros (%v)", name, err)
		}
		if page, err := ReadPages(t.Context(), tl.store, nil, testRel, 2, 1, before); err != nil || page[100] != 0xFF {
			t.Errorf("before %s, the page is lost (%v)", name, err)
		}
	}
}

func TestMissingPageWithinTheSizeIsAnError(t *testing.T) {
	tl := fresh(t)
	tl.fill(testRel, 2)
	delete(tl.store.versions, pageKey(testRel, 1))
	if _, err := ReadPages(t.Context(), tl.store, nil, testRel, 0, 3, tl.head); schemas.CodeOf(err) != schemas.CodeBroken {
		t.Errorf("got %v", err)
	}
}

func TestTruncationClearsOnlyTheTailOfTheLastMapPage(t *testing.T) {
	tl, visibility := fresh(t), withFork(testRel, schemas.ForkVisibility)
	tl.fill(testRel, blocksPerFile+1)
	for page := range schemas.BlockNumber(3) {
		tl.fill(visibility, page)
	}
	tl.fill(withFork(testRel, schemas.ForkFreeSpace), 2)
	tl.truncate(mapBlocksPerPage + 6)
	pages, err := ReadPages(t.Context(), tl.store, nil, visibility, 0, 2, tl.head)
	check(t, err)
	if first := pages[mapHeaderSize:schemas.PageSize]; bytes.Count(first, []byte{0xFF}) != len(first) {
		t.Error("the first page lost bits")
	}
	if last := bytes.TrimRight(pages[schemas.PageSize+mapHeaderSize:], "\x00"); !bytes.Equal(last, []byte{0xFF, 0x0F}) {
		t.Errorf("the last page has %d bytes of bits, from %x", len(last), last[:min(len(last), 4)])
	}
	for _, rel := range []schemas.RelTag{visibility, withFork(testRel, schemas.ForkFreeSpace)} {
		if _, err := tl.page(rel, 2); schemas.CodeOf(err) != schemas.CodeNotFound {
			t.Errorf("block 2 of %s: got %v", rel, err)
		}
	}
}

func TestVisibilityClearGoesToThePartitionOfTheMapPage(t *testing.T) {
	visibility := withFork(testRel, schemas.ForkVisibility)
	share := kv.Share{Index: schemas.HashPage(visibility, 0).Partition(2), Count: 2}
	block := schemas.BlockNumber(0)
	for share.Owns(testRel, block) {
		block += schemas.StripeBlocks
	}
	tl := imported(t, freshCluster(t), share)
	tl.fill(visibility, 0)
	// A row lock: | xmax 4 | offset 2 | infobits 1 | flags 1: all-frozen cleared |
	const heapLock = 0x60
	tl.apply(wal.Record{Rmgr: wal.RmgrHeap, Info: heapLock, Main: []byte{9, 0, 0, 0, 1, 0, 0, 1}, Blocks: []wal.Block{{Rel: testRel, Number: block}}})
	page, err := tl.page(visibility, 0)
	check(t, err)
	if got := page[mapHeaderSize+block/4]; got != 0xFD {
		t.Errorf("the map's byte is %#x", got)
	}
}

// failing refuses its nth put.
type failing struct {
	*memStore
	n int
}

var errFull = errors.New("the disk is full")

func (f *failing) Put(key schemas.Key, v kv.Version) error {
	if f.n--; f.n == 0 {
		return errFull
	}
	return f.memStore.Put(key, v)
}

func TestIngestResumesAfterTheStoreFails(t *testing.T) {
	base := fresh(t)
	s := base.script().commit(900).add(wal.RmgrStorage, storageCreate, defaultTablespace, 6, 70000, 0).commit(901)
	want, _ := base.branch(t, base.head)
	want.feed(s.log)
	for n := 1; ; n++ {
		tl, _ := base.branch(t, base.head)
		var err error
		tl.ingest, err = NewIngest(t.Context(), &failing{tl.store, n}, whole, tl.origin, tl.head)
		check(t, err)
		if err := tl.tryFeed(s.log); !errors.Is(err, errFull) {
			if err != nil || n < 5 {
				t.Fatalf("put %d: got %v", n, err)
			}
			return
		}
		tl.store, tl.ingest = tl.store.branch(tl.head), nil
		check(t, tl.tryFeed(nil))
		got, wanted := tl.snapshot(0), want.snapshot(0)
		if tl.describe(got) != want.describe(wanted) || !bytes.Equal(got.files["pg_xact/0000"], wanted.files["pg_xact/0000"]) || tl.script().last != s.last {
			t.Errorf("the state differs after put %d failed", n)
		}
	}
}

func TestBlockNumberThatWouldWrapTheSizeIsRefused(t *testing.T) {
	tl := fresh(t)
	in, err := NewIngest(t.Context(), &failing{tl.store, 1}, whole, tl.origin, tl.head)
	check(t, err)
	block := wal.Block{Rel: testRel, Number: absent, Image: wal.Image{Data: zeroPage[:], Apply: true}}
	if err := in.changePages(&wal.Record{Version: 15, Info: xlogImages, Blocks: []wal.Block{block}}); !errors.Is(err, errMalformed) {
		t.Errorf("got %v", err)
	}
}
