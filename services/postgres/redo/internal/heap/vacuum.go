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

// freeze takes, for each tuple, | xmax 4 | slot 2 | shape 2 | status 2 | manner 1 |.
func (t target) freeze(r *fields.Reader) error {
	for r.Len() > 0 {
		xmax, slot, shape, status, manner := r.U32(), r.U16(), r.U16(), r.U16(), r.U8()
		frozen, err := t.tuple(slot)
		if err != nil {
			return err
		}
		frozen.setXmax(xmax)
		le.PutUint16(frozen[shapeAt:], shape)
		le.PutUint16(frozen[statusAt:], status)
		if manner&voidMover != 0 {
			le.PutUint32(frozen[commandAt:], 0)
		} else if manner&freezeMover != 0 {
			le.PutUint32(frozen[commandAt:], frozenXID)
		}
	}
	return nil
}

// setMapBits takes | heap block 4 | bits 1 |.
func (t target) setMapBits(r *fields.Reader) error {
	heapBlock, bits := r.U32(), r.U8()
	if heapBlock/blocksPerMapPage != t.block {
		return errMapEntry
	}
	entry := heapBlock % blocksPerMapPage
	t.Page[page.HeaderSize+entry/blocksPerMapByte] |= bits & bothMapBits << (entry % blocksPerMapByte * 2)
	return nil
}
