package hash

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// The types of PostgreSQL 15's Hash records.
const (
	opInitMeta = iota
	opInitBitmap
	opInsert
	opAddOverflow
	opStartSplit
	opSplitPage
	opFinishSplit
	opMove
	opSqueeze
	opDelete
	opEndCleanup
	opSetCount
	opPrune
)

// Records15 translates PostgreSQL 15's Hash records.
var Records15 = fields.Translators{
	opInitMeta:    roles(fromMain(actBuildMeta)),
	opInitBitmap:  roles(newBitmap, firstBitmapMeta),
	opInsert:      roles(insertion, insertionMeta),
	opAddOverflow: roles(newOverflow, beforeOverflow, bit(true), newBitmap, overflowMeta),
	opStartSplit:  roles(oldBucket, newBucket, splitMeta),
	opSplitPage:   roles(fields.Imaged),
	opFinishSplit: roles(splitFlags(0), splitFlags(1)),
	opMove:        roles(onlyLocked, moveTarget, moveSource),
	opSqueeze:     squeeze(squeezeTarget),
	opDelete:      roles(onlyLocked, deletion),
	opEndCleanup:  roles(fromData(actEndCleanup)),
	opSetCount:    roles(fromMain(actSetCount)),
	opPrune:       prune(readPrune),
}

func roles(byID ...fields.Role) fields.Translator { return fields.Roles(actBuildBitmap, byID...) }

// fromMain is for an action whose operands are the record's main data.
func fromMain(action uint8) fields.Role {
	return func(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
		return w.U8(action).Bytes(rec.Main), nil
	}
}

// fromData is for an action whose operands are the block's data.
func fromData(action uint8) fields.Role {
	return func(w fields.Writer, _ *wal.Record, data []byte) (fields.Writer, error) {
		return w.U8(action).Bytes(data), nil
	}
}

// onlyLocked is a bucket's first page, which is named so that a standby can lock it.
func onlyLocked(w fields.Writer, _ *wal.Record, _ []byte) (fields.Writer, error) { return w, nil }

// newBitmap reads | bytes 2 |, with which both records that make a bitmap start.
func newBitmap(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	return w.U8(actBuildBitmap).U16(m.U16()), m.Err()
}

func firstBitmapMeta(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	bitmap, err := fields.NumberOf(rec, 0)
	return w.U8(actAddFirstBitmap).U32(bitmap), err
}

func bit(value bool) fields.Role {
	return func(w fields.Writer, _ *wal.Record, number []byte) (fields.Writer, error) {
		return w.U8(actSetBit).Bool(value).Bytes(number), nil
	}
}

// insertion reads | slot 2 |.
func insertion(w fields.Writer, rec *wal.Record, tuple []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	return w.U8(actInsert).U16(m.U16()).Bytes(tuple), m.Done()
}

func insertionMeta(w fields.Writer, _ *wal.Record, _ []byte) (fields.Writer, error) {
	return w.U8(actCount).U32(1), nil
}

func newOverflow(w fields.Writer, rec *wal.Record, bucket []byte) (fields.Writer, error) {
	previous, err := fields.NumberOf(rec, 1)
	return w.U8(actBuild).U32(previous).Bytes(bucket).U16(isOverflow), err
}

func beforeOverflow(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	next, err := fields.NumberOf(rec, 0)
	return w.U8(actSetNext).U32(next), err
}

// overflowMeta reads | bitmap's bytes 2 | a free page was used again 1 |.
func overflowMeta(w fields.Writer, rec *wal.Record, firstFree []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	if _, reused := m.U16(), m.Bool(); reused {
		return w.U8(actSetFirstFree).Bytes(firstFree), m.Done()
	}
	bitmap := uint32(page.NoBlock)
	if b := rec.Block(3); b != nil {
		bitmap = uint32(b.Number)
	}
	return w.U8(actAllocate).Bytes(firstFree).U32(bitmap), m.Done()
}

// loggedSplit is | new bucket 4 | old one's flags 2 | new one's flags 2 | changes to the metapage 1 |.
type loggedSplit struct {
	bucket             uint32
	oldFlags, newFlags uint16
	changes            uint8
}

func readSplit(rec *wal.Record) (loggedSplit, error) {
	m := fields.Read(rec.Main)
	s := loggedSplit{bucket: m.U32(), oldFlags: m.U16(), newFlags: m.U16(), changes: m.U8()}
	return s, m.Done()
}

func oldBucket(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	s, err := readSplit(rec)
	return w.U8(actStartSplit).U32(s.bucket).U16(s.oldFlags), err
}

func newBucket(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	s, err := readSplit(rec)
	return w.U8(actBuild).U32(s.bucket).U32(s.bucket).U16(s.newFlags), err
}

func splitMeta(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	s, err := readSplit(rec)
	return w.U8(actAddBucket).U32(s.bucket).U8(s.changes).Bytes(data), err
}

// splitFlags reads one of | old bucket's flags 2 | new bucket's flags 2 |.
func splitFlags(which int) fields.Role {
	return func(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
		m := fields.Read(rec.Main)
		flags := [...]uint16{m.U16(), m.U16()}
		return w.U8(actSetFlags).U16(flags[which]), m.Done()
	}
}

// moveTarget reads | tuples 2 | the target is its bucket's first page 1 |.
func moveTarget(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	count, _ := m.U16(), m.Bool()
	return w.U8(actTakeOver).Bool(false).U32(page.NoBlock).U16(count).Bytes(data), m.Done()
}

func moveSource(w fields.Writer, _ *wal.Record, slots []byte) (fields.Writer, error) {
	return w.U8(actDelete).Bool(false).Bytes(slots), nil
}

// loggedSqueeze frees a page, whose last tuples move to a target.
//
//	| previous 4 | next 4 | tuples 2 | the target is its bucket's first page 1 | it is the previous 1 |
type loggedSqueeze struct {
	previous, next   uint32
	count            uint16
	targetIsPrevious bool
}

func readSqueeze(rec *wal.Record) (s loggedSqueeze, err error) {
	m := fields.Read(rec.Main)
	s.previous, s.next, s.count, _, s.targetIsPrevious = m.U32(), m.U32(), m.U16(), m.Bool(), m.Bool()
	return s, m.Done()
}

func squeeze(target fields.Role) fields.Translator {
	return roles(onlyLocked, target, fromData(actFree), beforeFreed, afterFreed, bit(false), fromData(actSetFirstFree))
}

func squeezeTarget(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	s, err := readSqueeze(rec)
	return w.U8(actTakeOver).Bool(s.targetIsPrevious).U32(s.next).U16(s.count).Bytes(data), err
}

func beforeFreed(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	s, err := readSqueeze(rec)
	return w.U8(actSetNext).U32(s.next), err
}

func afterFreed(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	s, err := readSqueeze(rec)
	return w.U8(actSetPrevious).U32(s.previous), err
}

// deletion reads | leaves no garbage 1 | the page is its bucket's first 1 |.
func deletion(w fields.Writer, rec *wal.Record, slots []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	clean, _ := m.Bool(), m.Bool()
	return w.U8(actDelete).Bool(clean).Bytes(slots), m.Done()
}

// readPrune reads | horizon 4 | count 4 | slots |.
func readPrune(rec *wal.Record) (fields.List, error) {
	m := fields.Read(rec.Main)
	m.U32()
	slots := m.List(int(m.U32()))
	return slots, m.Done()
}

// prune has the page that loses the slots, and the metapage.
func prune(slotsOf func(*wal.Record) (fields.List, error)) fields.Translator {
	return roles(func(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
		slots, err := slotsOf(rec)
		return w.U8(actDelete).Bool(true).Bytes(slots), err
	}, func(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
		slots, err := slotsOf(rec)
		return w.U8(actCount).U32(uint32(-slots.Len())), err
	})
}
