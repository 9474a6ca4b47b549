package pgdata

import (
	"github.com/pgvarve/varve/services/postgres/redo"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// The free-space map is not logged, and VACUUM skips the pages that it has cleaned
// before. So without a map from storage, their space would never be used again.
//
// Ingest sees no pages, and keeps a guess. That is sound, since the server checks a
// page before it uses it; a wrong guess costs it one read. A heap page from which VACUUM
// took n rows is marked roomForAnyRow + n, and each new row takes one off, until it is
// marked as full. An index page is marked from its deletion to its reuse.
const (
	noRoom        = 0
	roomForAnyRow = 64 // In the map's units of 32 bytes. A longer row is toasted.
	wholePage     = 255

	heapInitsPage   = 0x80
	heapInsert      = 0x00
	heapUpdate      = 0x20 // It has a second heap block if the row moves to another page.
	heap2InsertMany = 0x50 // | flags and padding 2 | rows 2 |

	btreeUnlinkPage     = 0x80
	btreeUnlinkPageMeta = 0x90
	gistDeletePage      = 0x60
	ginDeletePage       = 0x50
	ginDeleteListPages  = 0x80 // All its blocks but the first.
)

func (in *Ingest) trackFreeSpace(rec *wal.Record) {
	switch rec.Rmgr {
	case wal.RmgrHeap, wal.RmgrHeap2:
		in.trackRows(rec)
	case wal.RmgrBtree, wal.RmgrGist, wal.RmgrGin:
		// Hash has its own map. SP-GiST and BRIN log no deletion; their next VACUUM finds the space.
		for i := range rec.Blocks {
			switch b := &rec.Blocks[i]; {
			case deletesPage(rec, b):
				in.markRoom(b, wholePage)
			case b.WillInit || b.Image.Apply && rec.Rmgr == wal.RmgrGin: // Gin logs a split as images.
				in.useRoom(b, wholePage)
			}
		}
	}
}

func (in *Ingest) trackRows(rec *wal.Record) {
	f, page := fields{rest: rec.Main}, &rec.Blocks[0]
	rows, vacuumed := redo.Vacuumed(rec)
	switch op, heap2 := rec.Op()&^heapInitsPage, rec.Rmgr == wal.RmgrHeap2; {
	case vacuumed:
		in.markRoom(page, byte(min(roomForAnyRow+rows, wholePage)))
	case heap2 && op == heap2InsertMany:
		f.uint16()
		in.useRoom(page, int(f.uint16()))
	case !heap2 && (op == heapInsert || op == heapUpdate && rec.Block(1) != nil):
		in.useRoom(page, 1)
	}
}

func deletesPage(rec *wal.Record, b *wal.Block) bool {
	switch op := rec.Op(); rec.Rmgr {
	case wal.RmgrBtree:
		return b.ID == 0 && (op == btreeUnlinkPage || op == btreeUnlinkPageMeta)
	case wal.RmgrGist:
		return b.ID == 0 && op == gistDeletePage
	case wal.RmgrGin:
		return b.ID == 0 && op == ginDeletePage || b.ID > 0 && op == ginDeleteListPages
	}
	return false
}
