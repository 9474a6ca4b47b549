package pgdata

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/redo"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// A page of the visibility map is a header, and then two bits for each heap block.
const (
	mapHeaderSize    = 24
	mapBitsPerBlock  = 2
	mapBlocksPerByte = 8 / mapBitsPerBlock
	mapBlocksPerPage = (schemas.PageSize - mapHeaderSize) * mapBlocksPerByte
)

// maxBlock keeps a fork's size apart from absent. PostgreSQL's own limit is one more.
const maxBlock = absent - 2

// pageScratch is reused from one record to the next.
type pageScratch struct {
	data    []byte
	changes []pageChange
	clears  []redo.VisibilityClear
}

// pageChange is data[start:end] of the scratch.
type pageChange struct {
	block      *wal.Block
	kind       kv.Kind
	start, end int
}

func (in *Ingest) changePages(rec *wal.Record) error {
	s := &in.pages
	if err := s.cut(rec); err != nil {
		return err
	}
	for _, c := range s.changes {
		in.putPage(c.block.Rel, c.block.Number, c.kind, s.data[c.start:c.end])
	}
	s.clears = redo.VisibilityClears(s.clears[:0], rec)
	for _, c := range s.clears {
		page, offset, shift := mapPlace(c.Block)
		in.editMap(withFork(c.Rel, schemas.ForkVisibility), page, appendPatch(append(in.out.small[:0], opPatch), offset, c.Bits<<shift, 0))
	}
	in.trackFreeSpace(rec)
	return nil
}

// cut makes every change of a record before any is put, since it may be refused.
func (s *pageScratch) cut(rec *wal.Record) error {
	s.data, s.changes = s.data[:0], s.changes[:0]
	for i := range rec.Blocks {
		if rec.Blocks[i].Number > maxBlock {
			return refuse(rec, errMalformed)
		}
		start := len(s.data)
		data, standsAlone, err := redo.AppendChange(append(s.data, opRedo), rec, i)
		if err != nil {
			return err
		}
		s.data = data
		// An image of a free-space map can name blocks that the log has not yet reached.
		if len(data) == start+1 || rec.Blocks[i].Rel.Fork == schemas.ForkFreeSpace {
			continue
		}
		kind := kv.Delta
		if standsAlone {
			kind = kv.Init
		}
		s.changes = append(s.changes, pageChange{&rec.Blocks[i], kind, start, len(data)})
	}
	return nil
}

// putPage extends the fork if need be. Extension is not logged, and the pages that it
// passes over are stored as zeros, which also hides whatever those keys held before.
func (in *Ingest) putPage(rel schemas.RelTag, block schemas.BlockNumber, kind kv.Kind, change []byte) {
	if size, _ := in.size(rel); block >= size {
		for gap := size; gap < block && in.out.err == nil; gap++ {
			in.putOwned(rel, gap, kv.Init, noChange)
		}
		in.setSize(rel, block+1)
		kind = kv.Init
	}
	in.putOwned(rel, block, kind, change)
}

func (in *Ingest) putOwned(rel schemas.RelTag, block schemas.BlockNumber, kind kv.Kind, change []byte) {
	if in.share.Owns(rel, block) {
		in.out.put(pageKey(rel, block), kind, change)
	}
}

// mapPlace returns where the visibility map keeps a heap block's bits.
func mapPlace(heapBlock schemas.BlockNumber) (page schemas.BlockNumber, offset int, shift uint8) {
	return heapBlock / mapBlocksPerPage, mapHeaderSize + int(heapBlock%mapBlocksPerPage/mapBlocksPerByte),
		uint8(heapBlock % mapBlocksPerByte * mapBitsPerBlock)
}

// editMap stores a change that only clears bits. Past the map's end none is set.
func (in *Ingest) editMap(rel schemas.RelTag, page schemas.BlockNumber, change []byte) {
	if size, _ := in.size(rel); page < size {
		in.putOwned(rel, page, kv.Delta, change)
	}
}

// truncateVisibility leaves no bit for a block from heapBlocks on, and keeps all others.
func (in *Ingest) truncateVisibility(rel schemas.RelTag, heapBlocks schemas.BlockNumber) {
	page, offset, shift := mapPlace(heapBlocks)
	if heapBlocks%mapBlocksPerPage == 0 {
		in.shrink(rel, page)
		return
	}
	in.editMap(rel, page, appendPatch(append(in.out.small[:0], opPatch), offset, 0xFF<<shift, 0))
	in.editMap(rel, page, le.AppendUint16(append(in.out.small[:0], opZeroFrom), uint16(offset+1)))
	in.shrink(rel, page+1)
}
