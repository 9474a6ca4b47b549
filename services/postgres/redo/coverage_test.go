package redo_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// blockIDs lists each record type that redo replays, with the blocks it can have.
var blockIDs = map[string][]int{
	"Heap/INSERT": {0}, "Heap/INSERT+INIT": {0}, "Heap/DELETE": {0}, "Heap/HOT_UPDATE": {0},
	"Heap/UPDATE": {0, 1}, "Heap/UPDATE+INIT": {0, 1}, "Heap/HEAP_CONFIRM": {0}, "Heap/LOCK": {0}, "Heap/INPLACE": {0},

	"Heap2/PRUNE": {0}, "Heap2/VACUUM": {0}, "Heap2/FREEZE_PAGE": {0}, "Heap2/VISIBLE": {0, 1},
	"Heap2/MULTI_INSERT": {0}, "Heap2/MULTI_INSERT+INIT": {0}, "Heap2/LOCK_UPDATED": {0},

	"Btree/INSERT_LEAF": {0}, "Btree/INSERT_UPPER": {0, 1}, "Btree/INSERT_META": {0, 1, 2}, "Btree/INSERT_POST": {0},
	"Btree/SPLIT_L": {0, 1, 2, 3}, "Btree/SPLIT_R": {0, 1, 2, 3}, "Btree/NEWROOT": {0, 1, 2},
	"Btree/DEDUP": {0}, "Btree/DELETE": {0}, "Btree/VACUUM": {0}, "Btree/META_CLEANUP": {0},
	"Btree/MARK_PAGE_HALFDEAD": {0, 1}, "Btree/UNLINK_PAGE": {0, 1, 2, 3}, "Btree/UNLINK_PAGE_META": {0, 2, 4},

	"Sequence/LOG": {0}, "Generic/Generic": {0, 1}, "XLOG/FPI_FOR_HINT": {0}, "XLOG/FPI": nil,
}

// variant is a form of a record type that takes another path through redo.
type variant struct {
	record, name string
	matches      func(main []byte) bool
}

func flagged(at int, mask, want byte) func([]byte) bool {
	return func(main []byte) bool { return main[at]&mask == want }
}

func counted(at int, least, most uint16) func([]byte) bool {
	return func(main []byte) bool { n := le.Uint16(main[at:]); return least <= n && n <= most }
}

var variants = []variant{
	{"Heap/DELETE", "of a speculative insert", flagged(7, 0x08, 0x08)},
	{"Heap/DELETE", "to another partition", flagged(7, 0x10, 0x10)},
	{"Heap/HOT_UPDATE", "with a prefix", flagged(7, 0x60, 0x20)},
	{"Heap/HOT_UPDATE", "with a prefix and a suffix", flagged(7, 0x60, 0x60)},
	{"Heap/UPDATE", "with a suffix", flagged(7, 0x60, 0x40)},
	{"Heap/UPDATE", "onto an all-visible page", flagged(7, 0x02, 0x02)},
	{"Heap/LOCK", "by a multixact", flagged(6, 0x03, 0x03)},
	{"Heap/LOCK", "of an updated row", flagged(6, 0x03, 0x01)},
	{"Heap2/MULTI_INSERT+INIT", "frozen", flagged(0, 0x20, 0x20)},
	{"Heap2/PRUNE", "with redirects", counted(4, 1, 999)},
	{"Btree/SPLIT_L", "in a posting list", counted(8, 1, 9999)},
	{"Btree/SPLIT_R", "in a posting list", counted(8, 1, 9999)},
	{"Btree/VACUUM", "of one item", counted(0, 1, 1)},
	{"Btree/VACUUM", "of two items", counted(0, 2, 2)},
	{"Btree/VACUUM", "of many items", counted(0, 3, 9999)},
	{"Btree/VACUUM", "within posting lists", counted(2, 1, 9999)},
	{"Btree/DELETE", "within posting lists", counted(6, 1, 9999)},
}

var compressions = []string{"none", "pglz", "lz4", "zstd"}

// casesOf names what a block exercises. An image counts for no redo routine.
func casesOf(rec *wal.Record, b wal.Block) []string {
	if b.Image.Apply {
		return []string{"image/" + compressions[b.Image.Compression], fmt.Sprintf("image with hole %t", b.Image.HoleLength > 0), "image in " + rec.Rmgr.String()}
	}
	cases := []string{fmt.Sprintf("%s/block%d", rec.Name(), b.ID)}
	for _, v := range variants {
		if v.record == rec.Name() && v.matches(rec.Main) {
			cases = append(cases, v.record+" "+v.name)
		}
	}
	return cases
}

func (r *replay) require(t *testing.T, cases ...string) {
	t.Helper()
	for _, name := range cases {
		if r.seen[name] == 0 {
			t.Errorf("the workloads never exercise %s", name)
		}
	}
}

func TestEveryRecordTypeIsExercisedWithoutAnImage(t *testing.T) {
	r := checked(t)
	for name, ids := range blockIDs {
		for _, id := range ids {
			r.require(t, fmt.Sprintf("%s/block%d", name, id))
		}
	}
	for _, v := range variants {
		r.require(t, v.record+" "+v.name)
	}
	r.require(t, "Heap/INSERT clears 3", "Heap/DELETE clears 3", "Heap/UPDATE clears 3", "Heap/HOT_UPDATE clears 3",
		"Heap2/MULTI_INSERT clears 3", "Heap/LOCK clears 2")
}

// With an image to apply, a record is accepted exactly if its type is known. So a type
// cannot join the dispatch table without joining blockIDs.
func TestOnlyListedRecordTypesAreAcceptedAndOthersAreNamed(t *testing.T) {
	image := wal.Image{Data: make([]byte, schemas.PageSize), Apply: true}
	for rmgr := range 256 {
		for op := range 16 {
			rec := &wal.Record{Version: 15, Rmgr: wal.Rmgr(rmgr), Info: uint8(op << 4), Blocks: []wal.Block{{Image: image}}}
			kept := []byte("kept")
			change, _, err := redo.AppendChange(kept, rec, 0)
			if _, listed := blockIDs[rec.Name()]; listed {
				must(t, err)
				continue
			}
			wantError(t, err, schemas.CodeBroken, rec.Name())
			if !slices.Equal(change, kept) {
				t.Fatalf("%s was refused, but left %q", rec.Name(), change)
			}
		}
	}
}
