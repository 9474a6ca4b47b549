package redo_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/redo"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// blockIDs lists each record type of version 15 that redo replays, with the blocks it can have. It leaves
// out those that always come as an image.
var blockIDs = map[string][]int{
	"Heap/INSERT": {0}, "Heap/INSERT+INIT": {0}, "Heap/DELETE": {0}, "Heap/HOT_UPDATE": {0},
	"Heap/UPDATE": {0, 1}, "Heap/UPDATE+INIT": {0, 1}, "Heap/HEAP_CONFIRM": {0}, "Heap/LOCK": {0}, "Heap/INPLACE": {0},

	"Heap2/PRUNE": {0}, "Heap2/VACUUM": {0}, "Heap2/FREEZE_PAGE": {0}, "Heap2/VISIBLE": {0, 1},
	"Heap2/MULTI_INSERT": {0}, "Heap2/MULTI_INSERT+INIT": {0}, "Heap2/LOCK_UPDATED": {0},

	"Btree/INSERT_LEAF": {0}, "Btree/INSERT_UPPER": {0, 1}, "Btree/INSERT_META": {0, 1, 2}, "Btree/INSERT_POST": {0},
	"Btree/SPLIT_L": {0, 1, 2, 3}, "Btree/SPLIT_R": {0, 1, 2, 3}, "Btree/NEWROOT": {0, 1, 2},
	"Btree/DEDUP": {0}, "Btree/DELETE": {0}, "Btree/VACUUM": {0}, "Btree/META_CLEANUP": {0},
	"Btree/MARK_PAGE_HALFDEAD": {0, 1}, "Btree/UNLINK_PAGE": {0, 1, 2, 3},
	"Btree/UNLINK_PAGE_META": {0, 2, 3, 4}, // Only a page with no left sibling moves the fast root.

	"Hash/INIT_META_PAGE": {0}, "Hash/INIT_BITMAP_PAGE": {0, 1}, "Hash/INSERT": {0, 1}, "Hash/ADD_OVFL_PAGE": {0, 1, 2, 3, 4},
	"Hash/SPLIT_ALLOCATE_PAGE": {0, 1, 2}, "Hash/SPLIT_PAGE": nil, "Hash/SPLIT_COMPLETE": {0, 1}, "Hash/SPLIT_CLEANUP": {0},
	"Hash/MOVE_PAGE_CONTENTS": {0, 1, 2}, "Hash/SQUEEZE_PAGE": {0, 1, 2, 3, 4, 5, 6}, "Hash/DELETE": {0, 1},
	"Hash/UPDATE_META_PAGE": {0}, "Hash/VACUUM_ONE_PAGE": {0, 1},

	"Gin/CREATE_PTREE": {0}, "Gin/INSERT": {0, 1}, "Gin/SPLIT": {3}, "Gin/VACUUM_PAGE": nil, "Gin/VACUUM_DATA_LEAF_PAGE": {0},
	"Gin/DELETE_PAGE": {0, 1, 2}, "Gin/UPDATE_META_PAGE": {0, 1}, "Gin/INSERT_LISTPAGE": {0}, "Gin/DELETE_LISTPAGE": {0, 1, 16},

	"Gist/PAGE_UPDATE": {0, 1}, "Gist/DELETE": {0}, "Gist/PAGE_SPLIT": {0, 1, 2, 3}, "Gist/PAGE_DELETE": {0, 1},

	"SPGist/ADD_LEAF": {0, 1}, "SPGist/MOVE_LEAFS": {0, 1, 2}, "SPGist/ADD_NODE": {0, 1, 2}, "SPGist/SPLIT_TUPLE": {0, 1},
	"SPGist/PICKSPLIT": {0, 1, 2, 3}, "SPGist/VACUUM_LEAF": {0}, "SPGist/VACUUM_ROOT": {0}, "SPGist/VACUUM_REDIRECT": {0},

	"BRIN/CREATE_INDEX": {0}, "BRIN/INSERT": {0, 1}, "BRIN/INSERT+INIT": {0, 1}, "BRIN/UPDATE": {0, 1, 2}, "BRIN/UPDATE+INIT": {0, 1, 2},
	"BRIN/SAMEPAGE_UPDATE": {0}, "BRIN/REVMAP_EXTEND": {0, 1}, "BRIN/DESUMMARIZE": {0, 1},

	"Sequence/LOG": {0}, "Generic/Generic": {0, 1}, "XLOG/FPI_FOR_HINT": {0}, "XLOG/FPI": nil,
}

// handBuilt lists the cases that no quick workload can reach, with the reason. Each has
// a test in handbuilt_test.go.
var handBuilt = map[string]string{
	"Hash/ADD_OVFL_PAGE/block3":     "a second bitmap takes 256 MB of overflow pages",
	"Hash/SQUEEZE_PAGE/block4":      "the server frees only the last page of a chain",
	"SPGist/ADD_NODE to its parent": "the server has locked the parent's page, so its search for room passes over it",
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
	{"Hash/ADD_OVFL_PAGE", "of a free page", flagged(2, 1, 1)},
	{"Hash/ADD_OVFL_PAGE", "of a new page", flagged(2, 1, 0)},
	{"Hash/SPLIT_ALLOCATE_PAGE", "with new masks and a new phase", flagged(8, 3, 3)},
	{"Hash/SPLIT_ALLOCATE_PAGE", "with neither", flagged(8, 3, 0)},
	{"Hash/SQUEEZE_PAGE", "of an empty page", counted(8, 0, 0)},
	{"Hash/SQUEEZE_PAGE", "with tuples", counted(8, 1, 9999)},
	{"Hash/SQUEEZE_PAGE", "into the previous page", flagged(11, 1, 1)},
	{"Hash/DELETE", "of marked tuples", flagged(0, 1, 1)},
	{"Gin/INSERT", "of a key", flagged(0, 3, 2)},
	{"Gin/INSERT", "above the keys", flagged(0, 3, 0)},
	{"Gin/INSERT", "of postings", flagged(0, 3, 3)},
	{"Gin/INSERT", "above the postings", flagged(0, 3, 1)},
	{"Gin/UPDATE_META_PAGE", "with a row", counted(80, 1, 9999)},
	{"Gin/UPDATE_META_PAGE", "with a link", counted(78, 0, 0)},
	{"Gin/INSERT_LISTPAGE", "in the middle of a row", counted(2, 0, 0)},
	{"Gist/PAGE_UPDATE", "that overwrites", func(main []byte) bool { return le.Uint32(main) == 1<<16|1 }},
	{"Gist/PAGE_UPDATE", "that deletes one and adds two", func(main []byte) bool { return le.Uint32(main) == 2<<16|1 }},
	{"Gist/PAGE_UPDATE", "that deletes many", counted(0, 3, 9999)},
	{"Gist/PAGE_SPLIT", "above the leaves", flagged(16, 1, 0)},
	{"SPGist/ADD_LEAF", "onto a new page", flagged(0, 1, 1)},
	{"SPGist/ADD_LEAF", "of a null", flagged(1, 1, 1)},
	{"SPGist/ADD_LEAF", "over a dead tuple", func(main []byte) bool { return le.Uint16(main[2:]) == le.Uint16(main[4:]) }},
	{"SPGist/MOVE_LEAFS", "onto a new page", flagged(2, 1, 1)},
	{"SPGist/MOVE_LEAFS", "of a dead tuple", flagged(3, 1, 1)},
	{"SPGist/ADD_NODE", "in place", flagged(5, 0xFF, 0xFF)},
	{"SPGist/ADD_NODE", "away from its parent", flagged(5, 0xFF, 0)},
	{"SPGist/ADD_NODE", "to its parent", flagged(5, 0xFF, 1)},
	{"SPGist/ADD_NODE", "onto a new page", flagged(4, 1, 1)},
	{"SPGist/SPLIT_TUPLE", "in place", flagged(5, 1, 1)},
	{"SPGist/SPLIT_TUPLE", "onto a new page", flagged(4, 1, 1)},
	{"SPGist/PICKSPLIT", "of a root", flagged(0, 1, 1)},
	{"SPGist/PICKSPLIT", "onto a used page", func(main []byte) bool { return main[0] == 0 && main[7] == 0 }},
	{"SPGist/PICKSPLIT", "of nulls", flagged(11, 1, 1)},
	{"SPGist/PICKSPLIT", "beside its parent", flagged(12, 1, 1)},
	{"SPGist/VACUUM_LEAF", "that empties a chain", counted(0, 1, 9999)},
	{"SPGist/VACUUM_LEAF", "that moves a head", counted(4, 1, 9999)},
	{"SPGist/VACUUM_LEAF", "that relinks a chain", counted(6, 1, 9999)},
	{"SPGist/VACUUM_REDIRECT", "that expires some", counted(0, 1, 9999)},
	{"SPGist/VACUUM_REDIRECT", "that trims the page", counted(2, 1, 9999)},
}

var segmentEdits = []string{"Gin segment deleted", "Gin segment inserted", "Gin segment replaced", "Gin segment extended"}

var compressions = []string{"none", "pglz", "lz4", "zstd"}

// casesOf names what a block exercises. An image counts for no redo routine.
func (r *replay) casesOf(rec *wal.Record, b wal.Block) []string {
	if b.Image.Apply {
		return []string{"image/" + compressions[b.Image.Compression], fmt.Sprintf("image with hole %t", b.Image.HoleLength > 0), "image in " + rec.Rmgr.String()}
	}
	name := rec.Name()
	cases := []string{fmt.Sprintf("%s/block%d", name, b.ID)}
	for _, v := range r.variants {
		if v.record == name && v.matches(rec.Main) {
			cases = append(cases, v.record+" "+v.name)
		}
	}
	if b.ID == 0 && (name == "Gin/VACUUM_DATA_LEAF_PAGE" || name == "Gin/INSERT" && rec.Main[0]&3 == 3) {
		cases = append(cases, segmentCases(b.Data)...)
	}
	return cases
}

// segmentCases names the edits to a leaf of a GIN posting tree.
func segmentCases(data []byte) (cases []string) {
	for data = data[2:]; len(data) > 0; {
		edit, size := segmentEdits[data[1]-1], 0
		switch data = data[2:]; edit {
		case "Gin segment extended":
			size = 2 + 6*int(le.Uint16(data))
		case "Gin segment inserted", "Gin segment replaced":
			size = 8 + int(le.Uint16(data[6:])+1)&^1
		}
		cases, data = append(cases, edit), data[size:]
	}
	return cases
}

func (r *replay) require(t *testing.T, cases ...string) {
	t.Helper()
	for _, name := range cases {
		if r.seen[name] == 0 && handBuilt[name] == "" {
			t.Errorf("the workloads never exercise %s", name)
		}
	}
}

func TestEveryRecordTypeIsExercisedWithoutAnImage(t *testing.T) {
	r := checked(t)
	for name, ids := range blockIDsOf(pgtest.Version(t)) {
		for _, id := range ids {
			r.require(t, fmt.Sprintf("%s/block%d", name, id))
		}
	}
	for _, v := range r.variants {
		r.require(t, v.record+" "+v.name)
	}
	r.require(t, segmentEdits...)
	r.require(t, mapPages(t)...)
	r.require(t, "Heap/INSERT clears 3", "Heap/DELETE clears 3", "Heap/UPDATE clears 3", "Heap/HOT_UPDATE clears 3",
		"Heap2/MULTI_INSERT clears 3", "Heap/LOCK clears 2")
}

// With an image to apply, a record is accepted exactly if its type is known. So a type
// cannot join the dispatch table without joining blockIDs.
func TestOnlyListedRecordTypesAreAcceptedAndOthersAreNamed(t *testing.T) {
	image := wal.Image{Data: make([]byte, schemas.PageSize), Apply: true}
	version := pgtest.Version(t)
	ids := blockIDsOf(version)
	for rmgr := range 256 {
		for op := range 16 {
			rec := &wal.Record{Version: version, Rmgr: wal.Rmgr(rmgr), Info: uint8(op << 4), Blocks: []wal.Block{{Image: image}}}
			kept := []byte("kept")
			change, _, err := redo.AppendChange(kept, rec, 0)
			if _, listed := ids[rec.Name()]; listed {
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
