package btree

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// insert takes | slot 2 | tuple |.
func (n node) insert(r *fields.Reader) error {
	_, err := n.insertAt(int(r.U16()), r.Rest())
	return err
}

func (n node) insertAt(slot int, t []byte) (tuple, error) {
	if len(t) < tupleHeaderSize {
		return nil, fields.ErrLength
	}
	placed, err := n.Insert(slot, len(t))
	copy(placed, t)
	return placed, err
}

// insertInPosting takes | slot 2 | index 2 | tuple |. The tuple's TID belongs at that
// index of the posting list before slot, and the two trade TIDs.
func (n node) insertInPosting(r *fields.Reader) error {
	slot, index := int(r.U16()), int(r.U16())
	placed, err := n.insertAt(slot, r.Rest())
	if err != nil {
		return err
	}
	last, err := n.displace(slot-1, index, page.GetTID(placed))
	last.Put(placed)
	return err
}

// split leaves the left half of a page. The new tuple is there only if it goes left, or
// trades TIDs with a posting list as insertInPosting has it. Slots are the old page's.
//
//	| right sibling 4 | first slot to go 2 | new slot 2 | index, or 0 2 | goes left 1 | [new tuple] | high key |
func (n node) split(r *fields.Reader) error {
	right, firstGone, newSlot, index, goesLeft := r.U32(), int(r.U16()), int(r.U16()), int(r.U16()), r.U8() != 0
	var added tuple
	var addedTID page.TID
	var err error
	if goesLeft || index != 0 {
		if added, err = page.TakeTuple(r); err != nil {
			return err
		}
		addedTID = page.GetTID(added)
	}
	if index != 0 {
		if addedTID, err = n.displace(newSlot-1, index, addedTID); err != nil {
			return err
		}
	}
	before := *n.Page
	old, l := node{&before}, n.links()
	n.reset(links{left: l.left, right: right, level: l.level, flags: splitUnfinished | leafFlag(l.level)})
	if _, err := n.insertAt(1, r.Rest()); err != nil {
		return err
	}
	next := old.firstDataSlot()
	if goesLeft {
		if newSlot < next || newSlot > firstGone {
			return errSlots
		}
		if err := n.copyTuples(old, next, newSlot); err != nil {
			return err
		}
		placed, err := n.Append(added)
		if err != nil {
			return err
		}
		addedTID.Put(placed)
		next = newSlot
	}
	return n.copyTuples(old, next, firstGone)
}

// copyTuples appends old's tuples from slot first up to, but not including, end.
func (n node) copyTuples(old node, first, end int) error {
	for slot := first; slot < end; slot++ {
		t, err := old.tuple(slot)
		if err != nil {
			return err
		}
		if _, err := n.Append(t); err != nil {
			return err
		}
	}
	return nil
}
