package page

import (
	"errors"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
)

// Items end up at the very offsets that PostgreSQL gives them, so that pages can be
// compared with a server's. Space that is freed is zeroed, so that it compresses.

// maxSingleDeletes is the most index items that PostgreSQL deletes without compacting.
const maxSingleDeletes = 2

var errSlotOrder = errors.New("the slots to delete do not ascend")

// Compact packs the items against the special space, in the order of their slots.
func (p *Page) Compact() error {
	var packed Page
	upper, settled := p.special(), p.special() // Items from settled on are in place already.
	for slot, last := 1, p.Slots(); slot <= last; slot++ {
		if ptr := p.pointer(slot); ptr.State() == Unused || ptr.length() == 0 {
			continue
		}
		ptr, err := p.stored(slot)
		if err != nil {
			return err
		}
		size := Align(ptr.length())
		if upper -= size; upper < p.upper() {
			return errNoRoom
		}
		if ptr.offset() == upper && settled == upper+size {
			settled = upper
			continue
		}
		copy(packed[upper:], p[ptr.offset():][:size])
		p.setPointer(slot, ptr.movedTo(upper))
	}
	copy(p[p.upper():settled], packed[p.upper():])
	p.set(upperAt, upper)
	return nil
}

// TrimSlots drops unused slots from the end, while more than keep are left, and notes
// whether an unused one remains.
func (p *Page) TrimSlots(keep int) {
	last := p.Slots()
	for last > keep && p.pointer(last).State() == Unused {
		last--
	}
	p.keepSlots(last)
	for last > 0 && p.pointer(last).State() != Unused {
		last--
	}
	p.SetFlag(HasFreeSlots, last > 0)
}

func (p *Page) keepSlots(count int) {
	clear(p[pointerAt(count+1):p.lower()])
	p.set(lowerAt, pointerAt(count+1))
}

// Shrink cuts a slot's item down to its first size bytes, and closes the gap.
func (p *Page) Shrink(slot, size int) error {
	ptr, err := p.stored(slot)
	if err != nil {
		return err
	}
	if size > ptr.length() {
		return errNoRoom
	}
	freed := Align(ptr.length()) - Align(size)
	p.slide(ptr.offset(), ptr.offset()+Align(size), freed)
	p.setPointer(slot, NewPointer(ptr.State(), ptr.offset()+freed, size))
	return nil
}

// slide moves the items' bytes before end by distance, which may be negative, and with
// them the pointers to items that start before offset.
func (p *Page) slide(offset, end, distance int) {
	upper := p.upper()
	copy(p[upper+distance:], p[upper:end])
	clear(p[upper : upper+max(distance, 0)])
	p.set(upperAt, upper+distance)
	for slot, last := 1, p.Slots(); slot <= last; slot++ {
		if ptr := p.pointer(slot); ptr.length() > 0 && ptr.offset() < offset {
			p.setPointer(slot, ptr.movedTo(ptr.offset()+distance))
		}
	}
}

// Delete removes an index item, and moves later slots down by one.
func (p *Page) Delete(slot int) error {
	if err := p.Shrink(slot, 0); err != nil {
		return err
	}
	copy(p[pointerAt(slot):], p[pointerAt(slot+1):p.lower()])
	p.keepSlots(p.Slots() - 1)
	return nil
}

// DeleteAll removes the index items at slots, which ascend.
func (p *Page) DeleteAll(slots fields.List) error {
	for i := range slots.Len() {
		if err := p.checkSlot(slots.At(i)); err != nil {
			return err
		}
		if i > 0 && slots.At(i) <= slots.At(i-1) {
			return errSlotOrder
		}
	}
	if slots.Len() <= maxSingleDeletes {
		for i := slots.Len() - 1; i >= 0; i-- {
			if err := p.Delete(slots.At(i)); err != nil {
				return err
			}
		}
		return nil
	}
	deleted := 0
	for slot, last := 1, p.Slots(); slot <= last; slot++ {
		if deleted < slots.Len() && slots.At(deleted) == slot {
			deleted++
		} else {
			p.setPointer(slot-deleted, p.pointer(slot))
		}
	}
	p.keepSlots(p.Slots() - deleted)
	return p.Compact()
}
