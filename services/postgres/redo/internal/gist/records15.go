package gist

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/image"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// The types of PostgreSQL 15's Gist records that have blocks.
const (
	opUpdate     = 0
	opPrune      = 1
	opSplit      = 3
	opDeletePage = 6
)

// Records15 translates PostgreSQL 15's Gist records.
var Records15 = fields.Translators{
	opUpdate:     roles(updated, splitChild),
	opPrune:      roles(pruned),
	opSplit:      split,
	opDeletePage: roles(deletedLeaf, deletedParent),
}

func roles(byID ...fields.Role) fields.Translator { return fields.Roles(actBuild, byID...) }

// ImageIsEarly15 reports whether b is the page below, whose split rec completes. The
// server changes that page only once it knows the record's LSN, so after any image.
func ImageIsEarly15(rec *wal.Record, b *wal.Block) bool {
	op := rec.Op() >> 4
	return rec.Rmgr == wal.RmgrGist && (op == opUpdate && b.ID == 1 || op == opSplit && b.ID == 0)
}

// AppendEarlyImage appends a change that restores such an image, and brings it up to date.
func AppendEarlyImage(w fields.Writer, rec *wal.Record, b *wal.Block) fields.Writer {
	return image.Append(w.U8(actRestoreAndFinishSplit).U64(uint64(rec.End)), &b.Image)
}

func splitChild(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	return w.U8(actFinishSplit).U64(uint64(rec.End)), nil
}

// updated reads | deleted 2 | added 2 |.
func updated(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	deleted, added := m.U16(), m.U16()
	if deleted == 1 && added == 1 {
		return w.U8(actOverwrite).Bytes(data), m.Done()
	}
	return w.U8(actUpdate).U16(deleted).Bytes(data), m.Done()
}

// pruned reads | horizon 4 | count 2 | slots |.
func pruned(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	m.U32()
	return w.U8(actPrune).Bytes(m.List(int(m.U16()))), m.Done()
}

// loggedSplit describes the page that was split. The blocks from ID 1 on are its parts,
// from left to right. If it was the root, the new root comes before them.
//
//	| right sibling 4 | pad 4 | NSN 8 | leaf 1 | pad 1 | blocks 2 | the parent is still to be told 1 | pad 3 |
type loggedSplit struct {
	right            uint32
	nsn              uint64
	lastID           uint16
	leaf, unfinished bool
}

func readSplit(rec *wal.Record) (s loggedSplit, err error) {
	m := fields.Read(rec.Main)
	s.right, _, s.nsn = m.U32(), m.U32(), m.U64()
	s.leaf, _, s.lastID, s.unfinished = m.Bool(), m.U8(), m.U16(), m.Bool()
	m.Skip(3)
	return s, m.Done()
}

// links returns the right sibling and the flags of one of the split's blocks.
func (s loggedSplit) links(rec *wal.Record, b *wal.Block) (right uint32, flags uint16, err error) {
	first, err := fields.NumberOf(rec, 1)
	if err != nil || uint16(b.ID) > s.lastID {
		return 0, 0, fields.ErrBlock
	}
	if b.Number == rootBlock {
		return page.NoBlock, 0, nil
	}
	if s.leaf {
		flags = isLeaf
	}
	if uint16(b.ID) == s.lastID {
		return s.right, flags, nil
	}
	if s.unfinished && first != rootBlock {
		flags |= followRight
	}
	right, err = fields.NumberOf(rec, b.ID+1)
	return right, flags, err
}

// split finds in each part's data | count 4 | tuples |.
func split(w fields.Writer, rec *wal.Record, b *wal.Block) (fields.Writer, bool, error) {
	if b.ID == 0 {
		change, err := splitChild(w, rec, nil)
		return change, false, err
	}
	s, err := readSplit(rec)
	if err != nil {
		return w, false, err
	}
	right, flags, err := s.links(rec, b)
	if err != nil {
		return w, false, err
	}
	r := fields.Read(b.Data)
	r.U32()
	return w.U8(actBuild).U64(s.nsn).U32(right).U16(flags).Bytes(r.Rest()), true, r.Err()
}

// readDeletion reads | full xid 8 | parent's slot 2 |.
func readDeletion(rec *wal.Record) (xid uint64, slot uint16, err error) {
	m := fields.Read(rec.Main)
	xid, slot = m.U64(), m.U16()
	return xid, slot, m.Done()
}

func deletedLeaf(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	xid, _, err := readDeletion(rec)
	return w.U8(actMarkDeleted).U64(xid), err
}

func deletedParent(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	_, slot, err := readDeletion(rec)
	return w.U8(actDropChild).U16(slot), err
}
