package spgist

import (
	"slices"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

const maxTuples = page.Size / stubSize

// stub is what a tuple leaves behind. Only a redirect has a target and an xid.
type stub struct {
	state  uint8
	target page.TID
	xid    uint32
}

func plainStub(state uint8) stub { return stub{state: state, target: page.TID{Block: page.NoBlock}} }

// tally changes the page's count of the stubs in a state.
func (n node) tally(state uint8, more int) {
	var count []byte
	switch state {
	case redirect:
		count = n.Special()[redirectsAt:]
	case placeholder:
		count = n.Special()[placeholdersAt:]
	default:
		return
	}
	le.PutUint16(count, le.Uint16(count)+uint16(more))
}

func (n node) insertStub(slot int, s stub) error {
	var t [stubSize]byte
	le.PutUint32(t[:], stubSize<<stateBits|uint32(s.state&stateMask))
	s.target.Put(t[targetAt:])
	le.PutUint32(t[xidAt:], s.xid)
	n.tally(s.state, 1)
	return n.insert(slot, t[:])
}

// deleteSorted is DeleteAll for slots that are not in a change.
func (n node) deleteSorted(slots []uint16) error {
	var room [2 * maxTuples]byte
	list := fields.Writer(room[:0])
	for _, slot := range slots {
		list = list.U16(slot)
	}
	return n.DeleteAll(fields.List(list))
}

// bury replaces tuples, given in any order, with stubs in one state. But a chain needs
// only one redirect: the first slot gets it, and the others become placeholders.
//
//	| state 1 | block 4 | slot 2 | xid 4 | count 2 | slots |
func (n node) bury(r *fields.Reader) error {
	first := stub{state: r.U8(), target: page.TID{Block: r.U32(), Slot: r.U16()}, xid: r.U32()}
	given, others := r.List(int(r.U16())), first
	if first.state == redirect {
		others = plainStub(placeholder)
	}
	if given.Len() > maxTuples {
		return fields.ErrLength
	}
	var room [maxTuples]uint16
	slots := room[:given.Len()]
	for i := range slots {
		slots[i] = uint16(given.At(i))
	}
	slices.Sort(slots)
	if err := n.deleteSorted(slots); err != nil {
		return err
	}
	for _, slot := range slots {
		s := others
		if int(slot) == given.At(0) {
			s = first
		}
		if err := n.insertStub(int(slot), s); err != nil {
			return err
		}
	}
	return nil
}

// expire turns redirects that no scan can need into placeholders.
func (n node) expire(slots fields.List) error {
	for i := range slots.Len() {
		t, err := n.tuple(slots.At(i), redirect)
		if err != nil {
			return err
		}
		t[0] = t[0]&^stateMask | placeholder
		page.TID{Block: page.NoBlock}.Put(t[targetAt:])
	}
	n.tally(redirect, -slots.Len())
	n.tally(placeholder, slots.Len())
	return nil
}

// trim removes the placeholders with which the page ends.
func (n node) trim(first int) error {
	var room [maxTuples]uint16
	slots := room[:0]
	for slot := first; slot <= n.Slots(); slot++ {
		if _, err := n.tuple(slot, placeholder); err != nil {
			return err
		}
		slots = append(slots, uint16(slot))
	}
	n.tally(placeholder, -len(slots))
	return n.deleteSorted(slots)
}
