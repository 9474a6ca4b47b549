package pgdata

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/wal"
)

func TestEachNodeOfAMapPageIsTheGreaterOfItsChildren(t *testing.T) {
	page, random := make(spacePage, schemas.PageSize), rand.New(rand.NewPCG(1, 2))
	nodes := append(page[spaceNodesAt:], make([]byte, schemas.PageSize)...) // Missing children count as zeros.
	for range 2000 {
		page.set([]int{0, slotsPerPage - 1, random.IntN(slotsPerPage)}[random.IntN(3)], byte(random.IntN(256)))
		copy(nodes, page[spaceNodesAt:])
		for node := range innerNodes {
			if nodes[node] != max(nodes[2*node+1], nodes[2*node+2]) {
				t.Fatalf("node %d is %d", node, nodes[node])
			}
		}
	}
}

// vacuum logs that one row went from a block.
func (tl *timeline) vacuum(block schemas.BlockNumber) {
	tl.apply(wal.Record{Rmgr: wal.RmgrHeap2, Info: heap2Vacuum, Main: []byte{1, 0}, Blocks: []wal.Block{{Rel: testRel, Number: block, Data: []byte{1, 0}}}})
}

func TestFreeSpaceMapNeverPointsPastTheEnd(t *testing.T) {
	spaceMap := withFork(testRel, schemas.ForkFreeSpace)
	owner := kv.Share{Index: schemas.HashPage(spaceMap, 0).Partition(2), Count: 2}
	tl, other := imported(t, freshCluster(t), owner), imported(t, freshCluster(t), kv.Share{Index: 1 - owner.Index, Count: 2})
	for _, part := range []*timeline{tl, other} {
		for _, block := range []schemas.BlockNumber{3, slotsPerPage + 5, slotsPerPage + 6, 2*slotsPerPage + 1} {
			part.vacuum(block)
		}
		part.truncate(slotsPerPage + 6)
		if size, _ := part.ingest.size(spaceMap); size != 4 {
			t.Fatalf("in partition %d the map has %d pages", part.share.Index, size)
		}
	}
	const room = roomForAnyRow + 1
	for block, want := range [][]byte{{room}, {room, room}, {3: room}, {5: room}} {
		page, err := tl.page(spaceMap, schemas.BlockNumber(block))
		check(t, err)
		if got := bytes.TrimRight(spacePage(page).slots(), "\x00"); !bytes.Equal(got, want) {
			t.Errorf("page %d has the slots %v, not %v", block, got, want)
		}
	}
}

func TestDroppedRelationsMapDoesNotComeBack(t *testing.T) {
	tl := fresh(t)
	tl.vacuum(7)
	tl.record(wal.RmgrTransaction, xactHasParts, 0, 0, hasDrops, 1, defaultTablespace, 5, 70000)
	tl.vacuum(2)
	if end := markedEnd(tl.pages(schemas.RelationFile{Tag: withFork(testRel, schemas.ForkFreeSpace), Blocks: spaceLevels})); end != 3 {
		t.Errorf("the map shows room up to block %d", end)
	}
	if tl.vacuum(7); markedEnd(tl.pages(schemas.RelationFile{Tag: withFork(testRel, schemas.ForkFreeSpace), Blocks: spaceLevels})) != 8 {
		t.Error("the map misses a block that its namesake had marked")
	}
}

// heap2Vacuum is the record of version 15 that frees slots: | rows 2 |
const heap2Vacuum = 0x20
