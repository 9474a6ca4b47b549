package btree

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// The types of PostgreSQL 15's Btree records. The layout of each one's main data is
// drawn above its translator.
const (
	opInsertLeaf = iota
	opInsertUpper
	opInsertMeta
	opSplitLeft
	opSplitRight
	opInsertPosting
	opDeduplicate
	opDelete
	opUnlink
	opUnlinkMeta
	opNewRoot
	opHalfDead
	opVacuum
	_ // The reuse of a page, which names no block.
	opMetaCleanup
)

// Records15 translates PostgreSQL 15's Btree records. Each type is a list of roles, in
// the order of its blocks' IDs.
var Records15 = fields.Translators{
	opInsertLeaf:    roles(insertion(actInsert)),
	opInsertUpper:   roles(insertion(actInsert), splitChild),
	opInsertMeta:    roles(insertion(actInsert), splitChild, metapage),
	opInsertPosting: roles(insertion(actInsertInPosting)),
	opSplitLeft:     roles(leftHalf, rightHalf, splitSibling, splitChild),
	opSplitRight:    roles(leftHalf, rightHalf, splitSibling, splitChild),
	opDeduplicate:   roles(deduplication),
	opDelete:        roles(removal),
	opVacuum:        roles(removal),
	opHalfDead:      roles(dyingLeaf, dyingParent),
	opUnlink:        roles(unlinked, unlinkedLeft, unlinkedRight, unlinkedLeaf),
	opUnlinkMeta:    roles(unlinked, unlinkedLeft, unlinkedRight, unlinkedLeaf, metapage),
	opNewRoot:       roles(newRoot, splitChild, metapage),
	opMetaCleanup:   roles(metapage),
}

func roles(byID ...fields.Role) fields.Translator { return fields.Roles(actBuildMeta, byID...) }

// insertion reads | slot 2 |.
func insertion(action uint8) fields.Role {
	return func(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
		m := fields.Read(rec.Main)
		return w.U8(action).U16(m.U16()).Bytes(data), m.Done()
	}
}

// splitChild is the page below, whose split this record completes.
func splitChild(w fields.Writer, _ *wal.Record, _ []byte) (fields.Writer, error) {
	return w.U8(actFinishSplit), nil
}

func metapage(w fields.Writer, _ *wal.Record, data []byte) (fields.Writer, error) {
	r := fields.Read(data)
	return w.U8(actBuildMeta).Bytes(r.Bytes(metaRootsSize)).U8(r.U8()), r.Err()
}

// loggedSplit is | level 4 | first slot to go 2 | new slot 2 | posting index 2 |.
type loggedSplit struct {
	level                     uint32
	firstGone, newSlot, index uint16
	left, right, sibling      uint32 // The blocks with IDs 0, 1 and 2.
}

func readSplit(rec *wal.Record) (loggedSplit, error) {
	m := fields.Read(rec.Main)
	s := loggedSplit{level: m.U32(), firstGone: m.U16(), newSlot: m.U16(), index: m.U16()}
	left, right := rec.Block(0), rec.Block(1)
	if left == nil || right == nil {
		return s, fields.ErrBlock
	}
	s.left, s.right = uint32(left.Number), uint32(right.Number)
	if sibling := rec.Block(2); sibling != nil {
		s.sibling = uint32(sibling.Number)
	}
	return s, m.Done()
}

func leftHalf(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	s, err := readSplit(rec)
	return w.U8(actSplit).U32(s.right).U16(s.firstGone).U16(s.newSlot).U16(s.index).Bool(rec.Op()>>4 == opSplitLeft).Bytes(data), err
}

func rightHalf(w fields.Writer, rec *wal.Record, tuples []byte) (fields.Writer, error) {
	s, err := readSplit(rec)
	return links{left: s.left, right: s.sibling, level: s.level, flags: leafFlag(s.level)}.append(w.U8(actBuild)).Bytes(tuples), err
}

func splitSibling(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	s, err := readSplit(rec)
	return w.U8(actSetLeft).U32(s.right), err
}

// newRoot reads | block 4 | level 4 |.
func newRoot(w fields.Writer, rec *wal.Record, tuples []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	_, level := m.U32(), m.U32()
	return links{level: level, flags: isRoot | leafFlag(level)}.append(w.U8(actBuild)).Bytes(tuples), m.Done()
}

// deduplication reads | runs 2 |.
func deduplication(w fields.Writer, rec *wal.Record, runs []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	if count := int(m.U16()); 2*count != fields.List(runs).Len() {
		return w, fields.ErrLength
	}
	return w.U8(actDeduplicate).Bytes(runs), m.Done()
}

// removal reads | [horizon 4, unless VACUUM wrote it] | deleted 2 | thinned 2 |.
func removal(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	if rec.Op()>>4 == opDelete {
		m.U32()
	}
	return w.U8(actRemove).U16(m.U16()).U16(m.U16()).Bytes(data), m.Done()
}

// halfDead is an empty leaf on its way out. Its high key names the highest page that
// is to go with it.
type halfDead struct{ left, right, top uint32 }

func readHalfDead(m *fields.Reader) halfDead {
	return halfDead{left: m.U32(), right: m.U32(), top: m.U32()}
}

func (h halfDead) append(w fields.Writer) fields.Writer {
	var highKey [tupleHeaderSize]byte
	page.TID{Block: h.top}.Put(highKey[:])
	le.PutUint16(highKey[infoAt:], notPlain|tupleHeaderSize)
	return links{left: h.left, right: h.right, flags: isHalfDead | isLeaf}.append(w.U8(actBuild)).Bytes(highKey[:])
}

// dyingLeaf reads | parent's slot 2 | pad 2 | leaf 4 | left 4 | right 4 | top 4 |.
func dyingLeaf(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	_, _, _ = m.U16(), m.U16(), m.U32()
	return readHalfDead(&m).append(w), m.Done()
}

func dyingParent(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	return w.U8(actDropChild).U16(m.U16()), m.Err()
}

// loggedUnlink is | left 4 | right 4 | level 4 | pad 4 | full xid 8 | leaf's left, right, top 12 |.
type loggedUnlink struct {
	links
	xid  []byte
	leaf halfDead
}

func readUnlink(rec *wal.Record) (u loggedUnlink, err error) {
	m := fields.Read(rec.Main)
	u.left, u.right, u.level, _ = m.U32(), m.U32(), m.U32(), m.U32()
	u.flags = isDeleted | hasFullXID | leafFlag(u.level)
	u.xid, u.leaf = m.Bytes(fullXIDSize), readHalfDead(&m)
	return u, m.Done()
}

func unlinked(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	u, err := readUnlink(rec)
	return u.append(w.U8(actBuildDeleted)).Bytes(u.xid), err
}

func unlinkedLeft(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	u, err := readUnlink(rec)
	return w.U8(actSetRight).U32(u.right), err
}

func unlinkedRight(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	u, err := readUnlink(rec)
	return w.U8(actSetLeft).U32(u.left), err
}

// unlinkedLeaf is there if the page that goes is above it.
func unlinkedLeaf(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	u, err := readUnlink(rec)
	return u.leaf.append(w), err
}
