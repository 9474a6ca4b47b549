package spgist

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// The types of PostgreSQL 15's SPGist records. All that they say is in their main data,
// whose layout is drawn above each translator, with the IDs of its blocks.
const (
	opAddLeaf = 1 + iota
	opMoveLeaves
	opAddNode
	opSplitTuple
	opPickSplit
	opVacuumLeaf
	opVacuumRoot
	opVacuumRedirect
)

// Records15 translates PostgreSQL 15's SPGist records.
var Records15 = fields.Translators{
	opAddLeaf:        translator(2, addLeaf),
	opMoveLeaves:     translator(3, moveLeaves),
	opAddNode:        translator(3, addNode),
	opSplitTuple:     translator(2, splitTuple),
	opPickSplit:      translator(4, pickSplit),
	opVacuumLeaf:     translator(1, vacuumLeaf),
	opVacuumRoot:     translator(1, vacuumRoot),
	opVacuumRedirect: translator(1, vacuumRedirect),
}

// translator takes a function that appends the steps for the block with an ID below blocks.
func translator(blocks uint8, stepsFor func(s steps, rec *wal.Record, id uint8) (steps, error)) fields.Translator {
	return func(w fields.Writer, rec *wal.Record, b *wal.Block) (fields.Writer, bool, error) {
		if b.ID >= blocks {
			return w, false, fields.ErrBlock
		}
		s, err := stepsFor(steps(w), rec, b.ID)
		return fields.Writer(s), len(s) > len(w) && s[len(w)] == actBuild, err
	}
}

// addressOf returns the TID of a slot in one of the record's blocks, once all of the
// main data has been read.
func addressOf(m *fields.Reader, rec *wal.Record, id uint8, slot uint16) (page.TID, error) {
	block, err := fields.NumberOf(rec, id)
	if err == nil {
		err = m.Done()
	}
	return page.TID{Block: block, Slot: slot}, err
}

// addLeaf has the leaf page 0, and for a new chain the parent 1.
//
//	| new page 1 | nulls 1 | slot 2 | head of its chain, or 0 2 | downlink 4 | leaf tuple |
func addLeaf(s steps, rec *wal.Record, id uint8) (steps, error) {
	m := fields.Read(rec.Main)
	isNew, nulls, slot, head, parent, leaf := m.Bool(), m.Bool(), m.U16(), m.U16(), readDownlink(&m), takeLeaf(&m)
	target, err := addressOf(&m, rec, 0, slot)
	if id == 1 {
		return s.link(parent, target), err
	}
	s = s.buildIf(isNew, isLeaf|nullsFlag(nulls))
	switch head {
	case slot: // The chain was a dead stub.
		return s.put(actReplace, slot, leaf), err
	case 0:
		return s.put(actPlace, slot, leaf), err
	}
	return s.put(actPlace, slot, leaf).pair(actChain, head, slot), err
}

// moveLeaves takes a chain and one more tuple from page 0 to page 1, under the parent 2.
// The last to arrive is the head. If the chain was a dead stub, only the new tuple does.
//
//	| moved 2 | new page 1 | was dead 1 | nulls 1 | pad 1 | downlink 4 | pad 2 | mover 8 |
//	| old slots | new slots | leaf tuples |
func moveLeaves(s steps, rec *wal.Record, id uint8) (steps, error) {
	m := fields.Read(rec.Main)
	moved, isNew, wasDead, nulls, _ := int(m.U16()), m.Bool(), m.Bool(), m.Bool(), m.U8()
	parent, _, who := readDownlink(&m), m.U16(), readMover(&m)
	arrivals := moved + 1
	if wasDead {
		arrivals = 1
	}
	from, to := m.List(moved), m.List(arrivals)
	s = s.buildIf(id == 1 && isNew, isLeaf|nullsFlag(nulls))
	var head uint16
	for i := range to.Len() {
		head = uint16(to.At(i))
		if leaf := takeLeaf(&m); id == 1 {
			s = s.put(actPlace, head, leaf)
		}
	}
	target, err := addressOf(&m, rec, 1, head)
	switch id {
	case 0:
		s = s.bury(from, who.stubFor(target))
	case 2:
		s = s.link(parent, target)
	}
	return s, err
}

// addNode makes an inner tuple on page 0 larger. If it must move, it goes to page 1, and
// its parent is on either of them or on page 2.
//
//	| slot 2 | new slot 2 | new page 1 | ID of the parent's page 1 | downlink 4 | pad 2 | mover 8 | inner tuple |
func addNode(s steps, rec *wal.Record, id uint8) (steps, error) {
	m := fields.Read(rec.Main)
	from, slot, isNew, parentID := m.List(1), m.U16(), m.Bool(), m.U8()
	parent, _, who, inner := readDownlink(&m), m.U16(), readMover(&m), takeInner(&m)
	if m.Done() == nil && id == 0 && rec.Block(1) == nil {
		return s.put(actReplace, uint16(from.At(0)), inner), nil
	}
	target, err := addressOf(&m, rec, 1, slot)
	switch id {
	case 0:
		s = s.bury(from, who.stubFor(target))
	case 1:
		s = s.buildIf(isNew, 0).put(actPlace, slot, inner)
	}
	if id == parentID {
		s = s.link(parent, target)
	}
	return s, err
}

// splitTuple cuts an inner tuple on page 0 in two. The lower one stays, or goes to page 1.
//
//	| upper's slot 2 | lower's slot 2 | new page 1 | stays 1 | upper tuple | lower tuple |
func splitTuple(s steps, rec *wal.Record, id uint8) (steps, error) {
	m := fields.Read(rec.Main)
	upperSlot, lowerSlot, isNew, stays, upper, lower := m.U16(), m.U16(), m.Bool(), m.Bool(), takeInner(&m), takeInner(&m)
	if id == 1 {
		return s.buildIf(isNew, 0).put(actPlace, lowerSlot, lower), m.Done()
	}
	if s = s.put(actReplace, upperSlot, upper); stays {
		s = s.put(actPlace, lowerSlot, lower)
	}
	return s, m.Done()
}

// pickSplit shares out a chain on page 0 between that page and page 1, under a new inner
// tuple on page 2. Its parent is there too, or on page 3. A root has only pages 1 and 2.
//
//	| root 1 | pad 1 | old tuples 2 | new tuples 2 | page 0 is new 1 | page 1 is new 1 | inner's slot 2 |
//	| page 2 is new 1 | nulls 1 | page 2 has the parent 1 | pad 1 | downlink 4 | pad 2 | mover 8 |
//	| old slots | new slots | for each, the ID of its page 1 | inner tuple | leaf tuples |
func pickSplit(s steps, rec *wal.Record, id uint8) (steps, error) {
	m := fields.Read(rec.Main)
	_, gone, arrivals, leafIsNew := m.U16(), int(m.U16()), int(m.U16()), [...]bool{m.Bool(), m.Bool()}
	slot, innerIsNew, nulls, hasParent, _ := m.U16(), m.Bool(), nullsFlag(m.Bool()), m.Bool(), m.U8()
	parent, _, who := readDownlink(&m), m.U16(), readMover(&m)
	from, to, pages, inner := m.List(gone), m.List(arrivals), m.Bytes(arrivals), takeInner(&m)
	leaves := fields.Read(m.Rest())
	target, err := addressOf(&m, rec, 2, slot)
	switch {
	case err != nil:
		return s, err
	case id == 2:
		if s = s.buildIf(innerIsNew, nulls).put(actPlace, slot, inner); !hasParent {
			return s, nil
		}
		return s.link(parent, target), nil
	case id == 3:
		return s.link(parent, target), nil
	case leafIsNew[id]:
		s = s.buildIf(true, isLeaf|nulls)
	case id == 0:
		s = s.bury(from, who.stubFor(target))
	}
	for i, pageID := range pages {
		if leaf := takeLeaf(&leaves); min(pageID, 1) == id {
			s = s.put(actPlace, uint16(to.At(i)), leaf)
		}
	}
	return s, leaves.Done()
}

// vacuumLeaf removes tuples from chains. A head's slot must stay, so a survivor moves there.
//
//	| dead 2 | placeholders 2 | moves 2 | links 2 | mover 8 |
//	| dead slots | placeholders' slots | moves' sources | their targets | links' sources | their targets |
func vacuumLeaf(s steps, rec *wal.Record, _ uint8) (steps, error) {
	m := fields.Read(rec.Main)
	emptied, removed, moves, links, _ := int(m.U16()), int(m.U16()), int(m.U16()), int(m.U16()), readMover(&m)
	s = s.bury(m.List(emptied), plainStub(dead)).bury(m.List(removed), plainStub(placeholder))
	survivors, heads, linked, successors := m.List(moves), m.List(moves), m.List(links), m.List(links)
	if err := m.Done(); err != nil {
		return s, err
	}
	for i := range moves {
		s = s.pair(actSwap, uint16(survivors.At(i)), uint16(heads.At(i)))
	}
	s = s.bury(survivors, plainStub(placeholder))
	for i := range links {
		s = s.pair(actChain, uint16(linked.At(i)), uint16(successors.At(i)))
	}
	return s, nil
}

// vacuumRoot reads | count 2 | pad 2 | mover 8 | slots |. A root that is a leaf has no chains.
func vacuumRoot(s steps, rec *wal.Record, _ uint8) (steps, error) {
	m := fields.Read(rec.Main)
	count, _, _ := int(m.U16()), m.U16(), readMover(&m)
	return s.list(actDelete, m.List(count)), m.Done()
}

// vacuumRedirect reads | count 2 | first of the last placeholders, or 0 2 | horizon 4 | slots |.
func vacuumRedirect(s steps, rec *wal.Record, _ uint8) (steps, error) {
	m := fields.Read(rec.Main)
	count, first, _ := int(m.U16()), m.U16(), m.U32()
	return s.expire(m.List(count), first), m.Done()
}

// expire ends redirects, and then drops the slots from first on, unless that is 0.
func (s steps) expire(redirects fields.List, first uint16) steps {
	if s = s.list(actExpire, redirects); first != 0 {
		s = steps(s.act(actTrim).U16(first))
	}
	return s
}
