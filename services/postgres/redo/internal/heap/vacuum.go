package heap

import (
	"errors"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// The visibility map keeps these two bits for each heap block, lowest block first, in
// all of a page after its header.
const (
	AllVisible = 1
	AllFrozen  = 2

	bothMapBits      = AllVisible | AllFrozen
	blocksPerMapByte = 4
	blocksPerMapPage = (page.Size - page.HeaderSize) * blocksPerMapByte
)

// Bits of a freeze's manner, for tuples that the VACUUM FULL of old releases moved. The
// mover's id is where the command is now.
const (
	freezeMover = 0x02
	voidMover   = 0x04

	frozenXID = 2
)

var errMapEntry = errors.New("its entry is not on this page of the visibility map")

// prune takes | redirects 2 | dead 2 | pairs of slots | dead slots | unused slots |.
func (t target) prune(r *fields.Reader) error {
	redirects, dead := r.U16(), int(r.U16())
	for range redirects {
		if err := t.SetPointer(int(r.U16()), page.NewPointer(page.Redirect, int(r.U16()), 0)); err != nil {
			return err
		}
	}
	if err := t.release(r.List(dead), page.Dead); err != nil {
		return err
	}
	if err := t.release(r.List(r.Len()/2), page.Unused); err != nil {
		return err
	}
	t.TrimSlots(0)
	return t.Compact()
}

// vacuum takes | slots |, which were dead and have no items.
func (t target) vacuum(r *fields.Reader) error {
	err := t.release(r.List(r.Len()/2), page.Unused)
	t.TrimSlots(1)
	return err
}

func (t target) release(slots fields.List, state page.State) error {
	for i := range slots.Len() {
		if err := t.SetPointer(slots.At(i), page.NewPointer(state, 0, 0)); err != nil {
			return err
		}
	}
	return nil
}

// freezing is what freezing makes of a tuple's header.
type freezing struct {
	xmax          uint32
	shape, status uint16
	manner        uint8
}

// freeze takes, for each tuple, | xmax 4 | slot 2 | shape 2 | status 2 | manner 1 |.
func (t target) freeze(r *fields.Reader) error {
	for r.Len() > 0 {
		xmax, slot := r.U32(), r.U16()
		if err := t.freezeTuple(slot, freezing{xmax: xmax, shape: r.U16(), status: r.U16(), manner: r.U8()}); err != nil {
			return err
		}
	}
	return nil
}

// freezeGroups freezes tuples that end up alike, and then does actPrune, actVacuum or
// actFlagsOnly. Those change no tuple that stays, so the order does not matter.
//
//	| groups 2 | for each: xmax 4, shape 2, status 2, manner 1, count 2, slots | action 1 | its operands |
func (t target) freezeGroups(r *fields.Reader) error {
	for range r.U16() {
		f, slots := freezing{xmax: r.U32(), shape: r.U16(), status: r.U16(), manner: r.U8()}, r.List(int(r.U16()))
		if err := r.Err(); err != nil {
			return err
		}
		for i := range slots.Len() {
			if err := t.freezeTuple(uint16(slots.At(i)), f); err != nil {
				return err
			}
		}
	}
	switch r.U8() {
	case actFlagsOnly:
		return nil
	case actPrune:
		return t.prune(r)
	case actVacuum:
		return t.vacuum(r)
	}
	return fields.ErrAction
}

func (t target) freezeTuple(slot uint16, f freezing) error {
	frozen, err := t.tuple(slot)
	if err != nil {
		return err
	}
	frozen.setXmax(f.xmax)
	le.PutUint16(frozen[shapeAt:], f.shape)
	le.PutUint16(frozen[statusAt:], f.status)
	if f.manner&voidMover != 0 {
		le.PutUint32(frozen[commandAt:], 0)
	} else if f.manner&freezeMover != 0 {
		le.PutUint32(frozen[commandAt:], frozenXID)
	}
	return nil
}

// setMapBits takes | heap block 4 | bits 1 |.
func (t target) setMapBits(r *fields.Reader) error {
	at, bits, err := t.readMapEntry(r)
	if err == nil {
		t.Page[at] |= bits
	}
	return err
}

// clearMapBits takes the same, any number of times.
func (t target) clearMapBits(r *fields.Reader) error {
	for r.Len() > 0 {
		at, bits, err := t.readMapEntry(r)
		if err != nil {
			return err
		}
		t.Page[at] &^= bits
	}
	return nil
}

// readMapEntry returns a byte of the page, and the bits within it. It drops any others
// that were logged with them.
func (t target) readMapEntry(r *fields.Reader) (at uint32, bits uint8, err error) {
	heapBlock, bits := r.U32(), r.U8()&bothMapBits
	if heapBlock/blocksPerMapPage != t.block {
		return 0, 0, errMapEntry
	}
	entry := heapBlock % blocksPerMapPage
	return page.HeaderSize + entry/blocksPerMapByte, bits << (entry % blocksPerMapByte * 2), nil
}
