package heap

import (
	"errors"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// PostgreSQL 17 has one record to prune, vacuum and freeze. Its three types say only why
// it was written.
const (
	opPruneOnAccess = 0x1
	opPruneInScan   = 0x2
	opPruneCleanup  = 0x3
)

// Bits of its flags.
const (
	pruneMovesTuples  = 1 << 2 // Without it, only slots that were dead become unused.
	pruneHasHorizon   = 1 << 3
	pruneHasPlans     = 1 << 4
	pruneHasRedirects = 1 << 5
	pruneHasDead      = 1 << 6
	pruneHasUnused    = 1 << 7
)

// Records17 and MoreRecords17 translate the Heap and Heap2 records of PostgreSQL 17, and of
// 18, which adds only invalidations after the main data of an update in place.
var (
	Records17 = Records15.With(withMapPages(&Records15,
		opInsert, opInsert|opInit, opDelete, opUpdate, opUpdate|opInit, opHotUpdate, opLock))

	MoreRecords17 = MoreRecords15.With(withMapPages(&MoreRecords15,
		opMultiInsert, opMultiInsert|opInit, opLockUpdated)).With(fields.Translators{
		opPruneOnAccess: onlyBlock(translatePrune17),
		opPruneInScan:   onlyBlock(translatePrune17),
		opPruneCleanup:  onlyBlock(translatePrune17),
	})
)

// maxSlots is the most that a heap page can have.
const maxSlots = 291

var errNeedsMove = errors.New("it prunes tuples, but says that none moves")

// loggedPrune has the main data | unset 1 | flags 1 | [horizon 4] |. Its block has the
// parts that the flags name, and last the slots to freeze:
//
//	| plans 2, pad 2, plans | redirects 2, pairs of slots | dead 2, slots | unused 2, slots | slots |
type loggedPrune struct {
	flags                   uint8
	plans                   []byte
	redirects, dead, unused fields.List
	frozen                  fields.Reader
}

func readPrune(rec *wal.Record, data []byte) (p loggedPrune, err error) {
	m, d := fields.Read(rec.Main), fields.Read(data)
	if _, p.flags = m.U8(), m.U8(); p.flags&pruneHasHorizon != 0 {
		m.Skip(horizonSize)
	}
	if p.flags&pruneHasPlans != 0 {
		count, _ := int(d.U16()), d.U16()
		p.plans = d.Bytes(count * planSize)
	}
	if p.flags&pruneHasRedirects != 0 {
		p.redirects = d.List(2 * int(d.U16()))
	}
	if p.flags&pruneHasDead != 0 {
		p.dead = d.List(int(d.U16()))
	}
	if p.flags&pruneHasUnused != 0 {
		p.unused = d.List(int(d.U16()))
	}
	p.frozen = d
	return p, m.Done()
}

func translatePrune17(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	p, err := readPrune(rec, data)
	if len(p.plans) > 0 {
		w = appendPlans(w, p.plans, &p.frozen)
	}
	switch prunes := len(p.redirects)+len(p.dead) > 0; {
	case !prunes && len(p.unused) == 0: // A page that is only frozen is not compacted.
		w = w.U8(actFlagsOnly)
	case p.flags&pruneMovesTuples != 0:
		w = w.U8(actPrune).U16(p.redirects.Count() / 2).U16(p.dead.Count()).Bytes(p.redirects).Bytes(p.dead).Bytes(p.unused)
	case prunes:
		return w, errNeedsMove
	default:
		w = w.U8(actVacuum).Bytes(p.unused)
	}
	return w, errors.Join(err, p.frozen.Done())
}

// Vacuumed17 is Vacuumed15 for 17, whose VACUUM frees slots in its first pass too, if the
// table has no index. An image takes the place of the count, so it then gives the most.
func Vacuumed17(rec *wal.Record) (slots int, ok bool) {
	if op := typeOf(rec); rec.Rmgr != wal.RmgrHeap2 || op != opPruneInScan && op != opPruneCleanup || len(rec.Blocks) == 0 {
		return 0, false
	}
	p, _ := readPrune(rec, rec.Blocks[0].Data) // The translator reports a malformed one.
	if rec.Blocks[0].Image.Apply {
		return maxSlots, p.flags&pruneHasUnused != 0
	}
	return p.unused.Len(), p.unused.Len() > 0
}

// withMapPages extends record types with the pages of the visibility map whose bits they
// clear. Later minor versions of 17 and 18 name those among a record's blocks.
func withMapPages(older *fields.Translators, ops ...int) (extended fields.Translators) {
	for _, op := range ops {
		translate := older[op]
		extended[op] = func(w fields.Writer, rec *wal.Record, b *wal.Block) (fields.Writer, bool, error) {
			if b.Rel.Fork != schemas.ForkVisibility {
				return translate(w, rec, b)
			}
			change, err := translateMapPage(w, rec, b)
			return change, false, err
		}
	}
	return extended
}

// translateMapPage finds which of the record's heap blocks the page covers: an update has two.
func translateMapPage(w fields.Writer, rec *wal.Record, b *wal.Block) (fields.Writer, error) {
	w, err := w.U8(actClearMapBits), fields.ErrBlock
	for id, bits := range MapClears15(rec) {
		heapPage := rec.Block(uint8(id))
		if bits != 0 && heapPage != nil && heapPage.Number/blocksPerMapPage == b.Number {
			w, err = w.U32(uint32(heapPage.Number)).U8(bits), nil
		}
	}
	return w, err
}
