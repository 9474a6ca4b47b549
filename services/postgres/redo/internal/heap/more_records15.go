package heap

import (
	"errors"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// The types of PostgreSQL 15's Heap2 records that change pages.
const (
	opPrune       = 0x1
	opVacuum      = 0x2
	opFreeze      = 0x3
	opVisible     = 0x4
	opMultiInsert = 0x5
	opLockUpdated = 0x6
)

const (
	horizonSize     = 4  // A transaction id that only a standby's queries need.
	freezeEntrySize = 11 // The log pads each with one byte more.
)

// MoreRecords15 translates PostgreSQL 15's Heap2 records.
var MoreRecords15 = fields.Translators{
	opPrune:                onlyBlock(translatePrune),
	opVacuum:               onlyBlock(translateVacuum),
	opFreeze:               onlyBlock(translateFreeze),
	opVisible:              translateVisible,
	opMultiInsert:          onlyBlock(translateMultiInsert),
	opMultiInsert | opInit: onlyBlock(translateMultiInsert),
	opLockUpdated:          onlyBlock(translateLockUpdated),
}

// translatePrune reads | horizon 4 | redirects 2 | dead 2 |.
func translatePrune(w fields.Writer, rec *wal.Record, slots []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	m.Skip(horizonSize)
	return w.U8(actPrune).U16(m.U16()).U16(m.U16()).Bytes(slots), m.Done()
}

// translateVacuum reads | count 2 |.
func translateVacuum(w fields.Writer, rec *wal.Record, slots []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	if count := int(m.U16()); count != fields.List(slots).Len() {
		return w, fields.ErrLength
	}
	return w.U8(actVacuum).Bytes(slots), m.Done()
}

// Vacuumed15 returns how many slots a record of VACUUM's frees on its page.
func Vacuumed15(rec *wal.Record) (slots int, ok bool) {
	m := fields.Read(rec.Main)
	return int(m.U16()), rec.Rmgr == wal.RmgrHeap2 && typeOf(rec) == opVacuum
}

// translateFreeze reads | horizon 4 | count 2 |.
func translateFreeze(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	m, entries := fields.Read(rec.Main), fields.Read(data)
	m.Skip(horizonSize)
	w = w.U8(actFreeze)
	for range m.U16() {
		w = w.Bytes(entries.Bytes(freezeEntrySize))
		entries.Skip(1)
	}
	return w, errors.Join(m.Done(), entries.Done())
}

// translateVisible reads | horizon 4 | bits 1 |. Block 0 is the map's, and 1 the heap's.
func translateVisible(w fields.Writer, rec *wal.Record, b *wal.Block) (fields.Writer, bool, error) {
	m := fields.Read(rec.Main)
	m.Skip(horizonSize)
	bits, heapPage := m.U8(), rec.Block(1)
	switch {
	case heapPage == nil || b.ID > 1:
		return w, false, fields.ErrBlock
	case b.ID == 1:
		return w.U8(actFlagsOnly | setVisible), false, m.Done()
	}
	return w.U8(actSetMapBits).U32(uint32(heapPage.Number)).U8(bits), false, m.Done()
}

// translateMultiInsert reads | flags 1 | pad 1 | count 2 | slots |. A new page has no
// list of slots, and is filled from 1. In the data, each tuple starts at an even offset,
// with its length less the header.
func translateMultiInsert(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	m, tuples := fields.Read(rec.Main), fields.Read(data)
	flags := m.U8()
	m.Skip(1)
	w = w.U8(actInsertMany | pageFlags(inits(rec), flags&loggedClearsMap != 0) | bitIf[uint8](flags&insertFreezesPage != 0, setVisible))
	w = w.U32(rec.XID)
	for i := range m.U16() {
		slot := i + 1
		if !inits(rec) {
			slot = m.U16()
		}
		tuples.Skip((len(data) - tuples.Len()) % 2)
		logged := tuples.Bytes(int(tuples.U16()) + loggedHeaderSize)
		if err := tuples.Err(); err != nil {
			return w, err
		}
		w = w.U16(slot).U16(uint16(len(logged))).Bytes(logged)
	}
	return w, errors.Join(m.Done(), tuples.Done())
}

// translateLockUpdated reads | claim 7 | flags 1 |.
func translateLockUpdated(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	claim, _ := m.Bytes(claimSize), m.U8()
	return w.U8(actLockUpdated).Bytes(claim), m.Done()
}
