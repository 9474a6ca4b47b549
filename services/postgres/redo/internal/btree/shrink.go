package btree

import (
	"errors"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

var errSlots = errors.New("its slots are out of order")

// deduplicate takes, for each run of equal keys to merge, | first slot 2 | count 2 |.
func (n node) deduplicate(r *fields.Reader) error {
	before := *n.Page
	old := node{&before}
	n.reset(old.links())
	n.clearFlag(hasGarbage)
	next := 1
	for r.Len() > 0 {
		first, count := int(r.U16()), int(r.U16())
		if first < max(next, old.firstDataSlot()) || count < 2 {
			return errSlots
		}
		if err := n.copyTuples(old, next, first); err != nil {
			return err
		}
		next = first + count
		if err := n.merge(old, first, next); err != nil {
			return err
		}
	}
	return n.copyTuples(old, next, old.Slots()+1)
}

func (n node) leafParts(slot int) (key, tids []byte, err error) {
	t, err := n.tuple(slot)
	if err != nil {
		return nil, nil, err
	}
	return t.parts()
}

// merge appends one posting list with the TIDs of old's slots from first up to end.
func (n node) merge(old node, first, end int) error {
	var key []byte
	count := 0
	for slot := end - 1; slot >= first; slot-- {
		slotKey, tids, err := old.leafParts(slot)
		if err != nil {
			return err
		}
		key, count = slotKey, count+len(tids)/page.TIDSize
	}
	merged, err := n.Insert(n.Slots()+1, postingSize(len(key), count))
	if err != nil {
		return err
	}
	at := copy(merged, key)
	for slot := first; slot < end; slot++ {
		_, tids, _ := old.leafParts(slot) // Checked above.
		at += copy(merged[at:], tids)
	}
	tuple(merged).finishPosting(len(key), count)
	return nil
}

// remove deletes whole tuples, and thins posting lists. For each list it has a count,
// and that many indexes of TIDs to drop.
//
//	| deleted 2 | thinned 2 | deleted slots | thinned slots | count 2, indexes ... |
func (n node) remove(r *fields.Reader) error {
	deletedCount, thinnedCount := int(r.U16()), int(r.U16())
	deleted, thinned := r.List(deletedCount), r.List(thinnedCount)
	for i := range thinned.Len() {
		if err := n.thin(thinned.At(i), r.List(int(r.U16()))); err != nil {
			return err
		}
	}
	n.clearFlag(hasGarbage)
	return n.DeleteAll(deleted)
}

func (n node) thin(slot int, drop fields.List) error {
	t, err := n.tuple(slot)
	if err != nil {
		return err
	}
	key, tids, err := t.parts()
	if err != nil {
		return err
	}
	kept, dropped := 0, 0
	for i := range len(tids) / page.TIDSize {
		if dropped < drop.Len() && drop.At(dropped) == i {
			dropped++
			continue
		}
		page.GetTID(tids[i*page.TIDSize:]).Put(tids[kept*page.TIDSize:])
		kept++
	}
	size := postingSize(len(key), kept)
	if kept == 0 || dropped == 0 || dropped < drop.Len() || size > len(t) {
		return errPosting
	}
	if kept > 1 {
		t[:size].finishPosting(len(key), kept)
		return n.Shrink(slot, size)
	}
	// One TID makes a plain tuple again.
	page.GetTID(tids).Put(t)
	le.PutUint16(t[infoAt:], t.info()&^(sizeMask|notPlain)|uint16(len(key)))
	return n.Shrink(slot, len(key))
}

// dropChild takes | slot 2 |, of a child that is going. Its keys pass to its right
// sibling, whose own pivot goes.
func (n node) dropChild(r *fields.Reader) error {
	slot := int(r.U16())
	pivot, err := n.tuple(slot)
	if err != nil {
		return err
	}
	sibling, err := n.tuple(slot + 1)
	if err != nil {
		return err
	}
	page.TID{Block: page.GetTID(sibling).Block, Slot: page.GetTID(pivot).Slot}.Put(pivot)
	return n.Delete(slot + 1)
}
