package gin

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// The types of PostgreSQL 15's Gin records.
const (
	opCreatePostingTree = 1 + iota
	opInsert
	opSplit
	opVacuumKeys
	opDeletePage
	opUpdateMeta
	opAddListPage
	opDeleteListPages
	opVacuumPostings
)

// Records15 translates PostgreSQL 15's Gin records.
var Records15 = fields.Translators{
	opCreatePostingTree: roles(postingRoot),
	opInsert:            roles(insertion, splitChild),
	opSplit:             roles(fields.Imaged, fields.Imaged, fields.Imaged, splitChild),
	opVacuumKeys:        roles(fields.Imaged),
	opDeletePage:        roles(deleted, deletedParent, deletedLeft),
	opUpdateMeta:        roles(metapage, listTail),
	opAddListPage:       roles(listPage),
	opDeleteListPages:   deleteListPages,
	opVacuumPostings:    roles(vacuumed),
}

func roles(byID ...fields.Role) fields.Translator { return fields.Roles(actBuildPostingRoot, byID...) }

// postingRoot reads | size 4 | segments |.
func postingRoot(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	return w.U8(actBuildPostingRoot).Bytes(m.Bytes(int(m.U32()))), m.Done()
}

// insertion reads | the page's flags 2 | [a child's left half 4, right half 4, above the leaves] |.
// The tree of keys has as data | slot 2 | replaces 1 | pad 1 | tuple |.
func insertion(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	flags, right := m.U16(), uint32(page.NoBlock)
	if flags&isLeaf == 0 {
		m.U32()
		right = uint32(m.U16())<<16 | uint32(m.U16())
	}
	if err := m.Done(); err != nil {
		return w, err
	}
	switch flags & (isPosting | isLeaf) {
	case isPosting | isLeaf:
		return w.U8(actEditSegments).Bytes(data), nil
	case isPosting:
		return w.U8(actInsertChild).U32(right).Bytes(data), nil
	}
	r := fields.Read(data)
	slot, replaces, _ := r.U16(), r.Bool(), r.U8()
	return w.U8(actInsertKey).U32(right).U16(slot).Bool(replaces).Bytes(r.Rest()), r.Err()
}

// splitChild is the page below, whose split this record completes.
func splitChild(w fields.Writer, _ *wal.Record, _ []byte) (fields.Writer, error) {
	return w.U8(actFinishSplit), nil
}

func vacuumed(w fields.Writer, _ *wal.Record, edits []byte) (fields.Writer, error) {
	return w.U8(actEditSegments).Bytes(edits), nil
}

// loggedDeletion is | parent's slot 2 | pad 2 | right sibling 4 | xid 4 |.
type loggedDeletion struct {
	slot       uint16
	right, xid uint32
}

func readDeletion(rec *wal.Record) (d loggedDeletion, err error) {
	m := fields.Read(rec.Main)
	d.slot, _, d.right, d.xid = m.U16(), m.U16(), m.U32(), m.U32()
	return d, m.Done()
}

func deleted(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	d, err := readDeletion(rec)
	return w.U8(actMarkDeleted).U32(d.xid), err
}

func deletedParent(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	d, err := readDeletion(rec)
	return w.U8(actDropChild).U16(d.slot), err
}

func deletedLeft(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	d, err := readDeletion(rec)
	return w.U8(actSetRight).U32(d.right), err
}

// loggedMeta may also add to the list's last page either a row, or a link to new pages.
//
//	| relation 12 | pad 4 | metapage's contents | that page 4 | its new link 4 | tuples 4 | pad 4 |
type loggedMeta struct {
	contents      []byte
	right, tuples uint32
}

func readMeta(rec *wal.Record) (l loggedMeta, err error) {
	const contentsAt = 16
	m := fields.Read(rec.Main)
	m.Skip(contentsAt)
	l.contents, _, l.right, l.tuples, _ = m.Bytes(metaSize), m.U32(), m.U32(), m.U32(), m.U32()
	return l, m.Done()
}

func metapage(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	l, err := readMeta(rec)
	return w.U8(actBuildMeta).Bytes(l.contents), err
}

func listTail(w fields.Writer, rec *wal.Record, tuples []byte) (fields.Writer, error) {
	l, err := readMeta(rec)
	if l.tuples == 0 {
		return w.U8(actSetRight).U32(l.right), err
	}
	return w.U8(actAppendRow).Bytes(tuples), err
}

// listPage reads | right sibling 4 | tuples 4 |. New pages hold one row, which ends on
// the last of them.
func listPage(w fields.Writer, rec *wal.Record, tuples []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	right, _ := m.U32(), m.U32()
	rows, flags := uint16(0), uint16(isList)
	if right == page.NoBlock {
		rows, flags = 1, isList|endsRow
	}
	return w.U8(actBuild).U32(right).U16(rows).U16(flags).Bytes(tuples), m.Done()
}

// deleteListPages reads | metapage's contents | pages 4 | pad 4 |. They follow the metapage.
func deleteListPages(w fields.Writer, rec *wal.Record, b *wal.Block) (fields.Writer, bool, error) {
	m := fields.Read(rec.Main)
	contents, pages, _ := m.Bytes(metaSize), m.U32(), m.U32()
	switch {
	case b.ID == 0:
		return w.U8(actBuildMeta).Bytes(contents), true, m.Done()
	case uint32(b.ID) > pages:
		return w, false, fields.ErrBlock
	}
	return w.U8(actBuild).U32(page.NoBlock).U16(0).U16(isDeleted), true, m.Done()
}
