package heap

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// The types of PostgreSQL 15's Heap records that change pages. The layout of each one's
// main data is drawn above its translator. Logical decoding may add more after it.
const (
	opInsert    = 0x0
	opDelete    = 0x1
	opUpdate    = 0x2
	opHotUpdate = 0x4
	opConfirm   = 0x5
	opLock      = 0x6
	opInPlace   = 0x7

	opInit = 0x8 // Added to a type that builds block 0 anew.
)

// Bits of those records' flags.
const (
	loggedClearsMap = 0x01 // For an update, of the old version's page.

	insertFreezesPage = 0x20

	deleteIsSuper = 0x08
	deleteIsMove  = 0x10

	updateClearsNewMap = 0x02
	updateHasPrefix    = 0x20
	updateHasSuffix    = 0x40
)

// Records15 translates PostgreSQL 15's Heap records.
var Records15 = fields.Translators{
	opInsert:          onlyBlock(translateInsert),
	opInsert | opInit: onlyBlock(translateInsert),
	opDelete:          onlyBlock(translateDelete),
	opUpdate:          translateUpdate,
	opUpdate | opInit: translateUpdate,
	opHotUpdate:       translateUpdate,
	opConfirm:         onlyBlock(translateConfirm),
	opLock:            onlyBlock(translateLock),
	opInPlace:         onlyBlock(translateInPlace),
}

func typeOf(rec *wal.Record) uint8 { return rec.Op() >> 4 &^ opInit }
func inits(rec *wal.Record) bool   { return rec.Op()>>4&opInit != 0 }

// onlyBlock makes a Translator for a record type that has one block.
func onlyBlock(translate func(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error)) fields.Translator {
	return func(w fields.Writer, rec *wal.Record, b *wal.Block) (fields.Writer, bool, error) {
		if b.ID != 0 {
			return w, false, fields.ErrBlock
		}
		w, err := translate(w, rec, b.Data)
		return w, inits(rec), err
	}
}

func pageFlags(init, clearsMap bool) uint8 {
	return bitIf[uint8](init, fresh) | bitIf[uint8](clearsMap, clearVisible)
}

// translateInsert reads | slot 2 | flags 1 |.
func translateInsert(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	slot, flags := m.U16(), m.U8()
	return w.U8(actInsert | pageFlags(inits(rec), flags&loggedClearsMap != 0)).U32(rec.XID).U16(slot).Bytes(data), m.Err()
}

// translateDelete reads | claim 7 | flags 1 |.
func translateDelete(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	claim, flags := m.Bytes(claimSize), m.U8()
	manner := bitIf[uint8](flags&deleteIsSuper != 0, deleteKills) | bitIf[uint8](flags&deleteIsMove != 0, deleteMoves)
	return w.U8(actDelete | pageFlags(false, flags&loggedClearsMap != 0)).U32(rec.XID).Bytes(claim).U8(manner), m.Err()
}

// translateUpdate reads | claim 7 | flags 1 | new xmax 4 | new slot 2 |. Block 0 gets the
// new version, and its data is | [prefix 2] | [suffix 2] | logged tuple |. Block 1 has
// the old version, if that is on another page.
func translateUpdate(w fields.Writer, rec *wal.Record, b *wal.Block) (fields.Writer, bool, error) {
	m := fields.Read(rec.Main)
	claim, flags, newXmax, newSlot := m.Bytes(claimSize), m.U8(), m.U32(), m.U16()
	clearsOld, clearsNew := flags&loggedClearsMap != 0, flags&updateClearsNewMap != 0
	hot, newPage := typeOf(rec) == opHotUpdate, rec.Block(0)
	switch apart := rec.Block(1) != nil; {
	case m.Err() != nil:
		return w, false, m.Err()
	case newPage == nil || b.ID > 1 || apart && (hot || flags&(updateHasPrefix|updateHasSuffix) != 0) || !apart && inits(rec):
		return w, false, fields.ErrBlock
	case b.ID == 1:
		return w.U8(actUpdateOld | pageFlags(false, clearsOld)).U32(rec.XID).Bytes(claim).U32(uint32(newPage.Number)).U16(newSlot), false, nil
	case apart:
		return w.U8(actUpdateNew | pageFlags(inits(rec), clearsNew)).U32(rec.XID).U32(newXmax).U16(newSlot).Bytes(b.Data), inits(rec), nil
	}
	data := fields.Read(b.Data)
	var prefix, suffix uint16
	if flags&updateHasPrefix != 0 {
		prefix = data.U16()
	}
	if flags&updateHasSuffix != 0 {
		suffix = data.U16()
	}
	w = w.U8(actUpdate | pageFlags(false, clearsOld || clearsNew)).U32(rec.XID).Bytes(claim).Bool(hot)
	return w.U32(newXmax).U16(newSlot).U16(prefix).U16(suffix).Bytes(data.Rest()), false, data.Err()
}

// translateConfirm reads | slot 2 |.
func translateConfirm(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	return w.U8(actConfirm).U16(m.U16()), m.Err()
}

// translateLock reads | claim 7 | flags 1 |. A lock leaves the page all-visible.
func translateLock(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	claim, _ := m.Bytes(claimSize), m.U8()
	return w.U8(actLock).Bytes(claim), m.Done()
}

// translateInPlace reads | slot 2 |.
func translateInPlace(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	return w.U8(actOverwrite).U16(m.U16()).Bytes(data), m.Err()
}

// MapClears15 returns the visibility-map bits that a record clears for its blocks 0 and 1.
func MapClears15(rec *wal.Record) (bits [2]uint8) {
	heap, heap2, op := rec.Rmgr == wal.RmgrHeap, rec.Rmgr == wal.RmgrHeap2, typeOf(rec)
	flagged := func(flagsAt int, flag, cleared uint8) uint8 {
		return bitIf(flagsAt < len(rec.Main) && rec.Main[flagsAt]&flag != 0, cleared)
	}
	const slotSize = 2
	switch {
	case heap && op == opInsert:
		bits[0] = flagged(slotSize, loggedClearsMap, bothMapBits)
	case heap2 && op == opMultiInsert:
		bits[0] = flagged(0, loggedClearsMap, bothMapBits)
	case heap && op == opDelete:
		bits[0] = flagged(claimSize, loggedClearsMap, bothMapBits)
	case heap && op == opLock, heap2 && op == opLockUpdated:
		bits[0] = flagged(claimSize, loggedClearsMap, AllFrozen)
	case heap && (op == opUpdate || op == opHotUpdate):
		bits[0] = flagged(claimSize, updateClearsNewMap, bothMapBits)
		old := bitIf[uint8](rec.Block(1) != nil, 1)
		bits[old] |= flagged(claimSize, loggedClearsMap, bothMapBits)
	}
	return bits
}
