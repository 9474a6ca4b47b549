package redo_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// These tests start from real records and pages, and add what no quick workload gives.

const lowerAt = 12

// replayed returns a copy of a page after rec has been replayed on its block with an ID.
func replayed(t *testing.T, before []byte, rec *wal.Record, id uint8) []byte {
	t.Helper()
	index := slices.IndexFunc(rec.Blocks, func(b wal.Block) bool { return b.ID == id })
	change, _, err := redo.AppendChange(nil, rec, index)
	must(t, err)
	page := bytes.Clone(before)
	must(t, redo.Apply(page, rec.Blocks[index].Number, rec.End, change))
	return page
}

func wantPage(t *testing.T, got, want []byte) {
	t.Helper()
	if diff := difference(got, want, 0); diff != "" {
		t.Fatal(diff)
	}
}

func TestHashOverflowPageCanBringANewBitmap(t *testing.T) {
	// Fields of the metapage.
	const phaseAt, firstFreeAt, bitmapCountAt, overflowsAt, bitmapsAt = 60, 64, 68, 76, 468
	const bitmapBlock, firstFree = 40000, 32770
	r := checked(t)
	s, first := r.sample(t, "Hash/ADD_OVFL_PAGE/block4"), r.sample(t, "Hash/INIT_BITMAP_PAGE/block0")
	rec := withoutCheckImages(s.rec)
	rec.Main[2] = 0 // No free page was found.
	rec.Blocks = []wal.Block{*rec.Block(0), *rec.Block(1), {ID: 3, WillInit: true, Number: bitmapBlock}, {ID: 4, Data: le.AppendUint32(nil, firstFree)}}

	wantPage(t, replayed(t, s.before, rec, 3), replayed(t, first.before, first.rec, 0))

	want := bytes.Clone(s.before)
	overflows := want[overflowsAt+4*le.Uint32(want[phaseAt:]):]
	le.PutUint32(overflows, le.Uint32(overflows)+2)
	le.PutUint32(want[firstFreeAt:], firstFree)
	le.PutUint32(want[bitmapCountAt:], 2)
	le.PutUint32(want[bitmapsAt+4:], bitmapBlock)
	wantPage(t, replayed(t, s.before, rec, 4), want)
}

func TestHashPageFreedInMidChainIsUnlinkedFromTheNext(t *testing.T) {
	const previousAt = schemas.PageSize - 16
	s := checked(t).sample(t, "Hash/SQUEEZE_PAGE/block2")
	rec := withoutCheckImages(s.rec)
	le.PutUint32(rec.Main, 77)
	rec.Blocks = []wal.Block{{ID: 4, Number: 99}}
	want := bytes.Clone(s.before)
	le.PutUint32(want[previousAt:], 77)
	wantPage(t, replayed(t, s.before, rec, 4), want)
}

func TestSPGistTupleThatMovesToItsParentsPageIsLinkedThere(t *testing.T) {
	const parentIDAt, downlinkAt, upperAt, innerHeaderSize = 5, 6, 14, 8
	s := checked(t).sample(t, "SPGist/ADD_NODE onto a new page")
	want := replayed(t, s.before, s.rec, 1)
	// The new page has only this tuple, so it stands in for the parent too: slot 1, node 0.
	rec := withoutCheckImages(s.rec)
	rec.Main[parentIDAt] = 1
	le.PutUint32(rec.Main[downlinkAt:], 1)
	inner := want[le.Uint16(want[upperAt:]):]
	copy(inner[innerHeaderSize+le.Uint16(inner[2:]):], []byte{0, 0, byte(rec.Block(1).Number), byte(rec.Block(1).Number >> 8), 1, 0})
	wantPage(t, replayed(t, s.before, rec, 1), want)
}

// A checkpoint between a split and its parent's update gives the left half such an image.
func TestGistImageOfASplitPageStillGetsItsNSN(t *testing.T) {
	for _, name := range []string{"Gist/PAGE_UPDATE/block1", "Gist/PAGE_SPLIT/block0"} {
		s := checked(t).sample(t, name)
		if s.before[gistFlagsAt]&gistFollowRight == 0 {
			t.Fatalf("%s does not meet a split page", name)
		}
		imaged := withEarlyImage(s)
		id := s.rec.Blocks[s.index].ID
		wantPage(t, replayed(t, make([]byte, schemas.PageSize), imaged.rec, id), expected(t, imaged.rec, imaged.rec.Blocks[s.index]))
	}
}

func withEarlyImage(s sample) sample {
	s.name, s.rec = s.name+"/image", withoutCheckImages(s.rec)
	s.rec.Blocks[s.index].Image = wal.Image{Data: s.before, Apply: true}
	s.change, _, _ = redo.AppendChange(nil, s.rec, s.index)
	return s
}

// withPlainTIDs adds the TID (1,2) to a leaf as releases before 9.4 left it.
func withPlainTIDs(s sample) sample {
	s.name, s.rec, s.before = s.name+"/plain", withoutCheckImages(s.rec), bytes.Clone(s.before)
	clear(s.before[pageHeaderSize:])
	le.PutUint16(s.before[lowerAt:], pageHeaderSize)
	copy(s.before[ginPostingsAt:], []byte{0, 0, 1, 0, 1, 0 /**/, 0, 0, 1, 0, 5, 0 /**/, 0, 0, 9, 0, 5, 0})
	copy(s.before[ginCountAt:], []byte{3, 0, 0x03, 0}) // Three TIDs, on a leaf of a posting tree.
	s.rec.Blocks[s.index].Data = []byte{1, 0 /**/, 0, 4, 1, 0 /**/, 0, 0, 1, 0, 2, 0}
	s.change, _, _ = redo.AppendChange(nil, s.rec, s.index)
	return s
}

const ginPostingsAt, ginCountAt = pageHeaderSize + 8, schemas.PageSize - 4

// pg_upgrade carries such pages from release to release, and an import brings them in.
func TestGinLeafWithPlainTIDsIsCompressedByItsFirstChange(t *testing.T) {
	s := withPlainTIDs(checked(t).sample(t, "Gin/VACUUM_DATA_LEAF_PAGE/block0"))
	// (1,1), and five bytes of distances: 1, 3, and 8 blocks, which is 1<<14.
	segment := []byte{0, 0, 1, 0, 1, 0, 5, 0, 1, 3, 0x80, 0x80, 1, 0}
	want := bytes.Clone(s.before)
	copy(want[ginPostingsAt:], segment)
	le.PutUint16(want[lowerAt:], uint16(ginPostingsAt+len(segment)))
	copy(want[ginCountAt:], []byte{0, 0, 0x83, 0})
	wantPage(t, replayed(t, s.before, s.rec, 0), want)
}

func TestBlockThatNeedsAnImageIsRefusedWithoutOne(t *testing.T) {
	for _, rec := range []wal.Record{{Rmgr: wal.RmgrHash, Info: 0x50}, {Rmgr: wal.RmgrGin, Info: 0x30}, {Rmgr: wal.RmgrGin, Info: 0x40}} {
		rec.Version, rec.Blocks = 15, make([]wal.Block, 1)
		_, _, err := redo.AppendChange(nil, &rec, 0)
		wantError(t, err, schemas.CodeBroken, "no image")
	}
}

func TestChangeForOneKindOfIndexIsRefusedOnAnother(t *testing.T) {
	r := checked(t)
	names := []string{"Hash/SPLIT_CLEANUP/block0", "Gist/PAGE_UPDATE/block1", "Gin/INSERT/block1", "SPGist/VACUUM_REDIRECT/block0", "BRIN/INSERT/block1"}
	for _, name := range names {
		for _, other := range append(names, "Btree/INSERT_LEAF/block0", "Heap/INSERT/block0") {
			if other != name {
				err := redo.Apply(bytes.Clone(r.sample(t, other).before), 1, 1, r.sample(t, name).change)
				wantError(t, err, schemas.CodeBroken, "another kind")
			}
		}
	}
}

func TestLockOfALaterVersionClearsTheAllFrozenBit(t *testing.T) {
	const flagsAt, clearsFrozen = 7, 0x01
	s := checked(t).sample(t, "Heap2/LOCK_UPDATED/block0")
	rec := withoutCheckImages(s.rec)
	rec.Main[flagsAt] = clearsFrozen
	want := []redo.VisibilityClear{{Rel: rec.Blocks[0].Rel, Block: s.block(), Bits: redo.AllFrozen}}
	if got := redo.VisibilityClears(nil, rec); !slices.Equal(got, want) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

// The VACUUM FULL of old releases left its id where the command is now, which the mask
// hides. That id decides whether a tuple it moved is visible.
func TestFreezeSettlesTheMoverOfAnOldTuple(t *testing.T) {
	const slotAt, mannerAt, moverAt, offsetMask = 4, 10, 8, 0x7FFF
	const mover, frozenXID = 700, 2
	s := checked(t).sample(t, "Heap2/FREEZE_PAGE/block0")
	rec, before := withoutCheckImages(s.rec), bytes.Clone(s.before)
	entry := rec.Blocks[0].Data
	at := le.Uint16(before[pageHeaderSize+4*(le.Uint16(entry[slotAt:])-1):])&offsetMask + moverAt
	le.PutUint32(before[at:], mover)
	for manner, want := range map[byte]uint32{0: mover, 0x02: frozenXID, 0x04: 0} {
		entry[mannerAt] = manner
		if got := le.Uint32(replayed(t, before, rec, 0)[at:]); got != want {
			t.Errorf("manner %d leaves the mover %d, want %d", manner, got, want)
		}
	}
}
