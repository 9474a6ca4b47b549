package brin

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// The types of PostgreSQL 15's BRIN records.
const (
	opCreate = iota
	opInsert
	opUpdate
	opOverwrite
	opExtendMap
	opDesummarize

	opInit = 8 // A flag: the summary goes onto a new page.
)

// Records15 translates PostgreSQL 15's BRIN records.
var Records15 = fields.Translators{
	opCreate:          roles(metapage),
	opInsert:          roles(summary(actPlace), mapEntry),
	opInsert | opInit: roles(summary(actBuildRegular), mapEntry),
	opUpdate:          roles(summary(actPlace), mapEntry, oldSummary),
	opUpdate | opInit: roles(summary(actBuildRegular), mapEntry, oldSummary),
	opOverwrite:       roles(overwritten),
	opExtendMap:       roles(extendedMeta, newMapPage),
	opDesummarize:     roles(droppedEntry, droppedSummary),
}

func roles(byID ...fields.Role) fields.Translator { return fields.Roles(actBuildRegular, byID...) }

// metapage reads | pages in a range 4 | version 2 |.
func metapage(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	rangeSize, version := m.U32(), m.U16()
	return w.U8(actBuildMeta).U32(uint32(version)).U32(rangeSize), m.Done()
}

// logged says which range of the table a record is about, and where its summary is.
type logged struct {
	heapBlock, rangeSize uint32
	slot, oldSlot        uint16
}

// readPlacement reads | [old slot 2, pad 2, in an update] | heap block 4 | pages in a range 4 | slot 2 |.
func readPlacement(rec *wal.Record) (l logged, err error) {
	m := fields.Read(rec.Main)
	if rec.Op()>>4&^opInit == opUpdate {
		l.oldSlot, _ = m.U16(), m.U16()
	}
	l.heapBlock, l.rangeSize, l.slot = m.U32(), m.U32(), m.U16()
	return l, m.Done()
}

// readDrop reads | pages in a range 4 | heap block 4 | slot 2 |.
func readDrop(rec *wal.Record) (logged, error) {
	m := fields.Read(rec.Main)
	l := logged{rangeSize: m.U32(), heapBlock: m.U32(), oldSlot: m.U16()}
	return l, m.Done()
}

// point makes the range's entry in the map lead to its slot in block.
func (l logged) point(w fields.Writer, block uint32) (fields.Writer, error) {
	if l.rangeSize == 0 {
		return w, errRange
	}
	return w.U8(actPoint).U16(uint16(l.heapBlock / l.rangeSize % rangesPerMapPage)).U32(block).U16(l.slot), nil
}

func summary(action uint8) fields.Role {
	return func(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
		l, err := readPlacement(rec)
		return w.U8(action).U16(l.slot).Bytes(data), err
	}
}

func mapEntry(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	l, err := readPlacement(rec)
	if err != nil {
		return w, err
	}
	block, err := fields.NumberOf(rec, 0)
	if err != nil {
		return w, err
	}
	return l.point(w, block)
}

func oldSummary(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	l, err := readPlacement(rec)
	return w.U8(actVacate).U16(l.oldSlot), err
}

// overwritten reads | slot 2 |.
func overwritten(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	return w.U8(actOverwrite).U16(m.U16()).Bytes(data), m.Done()
}

// extendedMeta reads | block 4 |.
func extendedMeta(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	return w.U8(actExtendMap).U32(m.U32()), m.Done()
}

func newMapPage(w fields.Writer, _ *wal.Record, _ []byte) (fields.Writer, error) {
	return w.U8(actBuildMap), nil
}

func droppedEntry(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	l, err := readDrop(rec)
	if err != nil {
		return w, err
	}
	return l.point(w, page.NoBlock)
}

func droppedSummary(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	l, err := readDrop(rec)
	return w.U8(actVacate).U16(l.oldSlot), err
}
