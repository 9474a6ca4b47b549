package page

import (
	"errors"
	"fmt"
)

// Pointer is a line pointer. Slots number them from 1.
//
//	| length: 15 bits | state: 2 bits | offset: 15 bits |
type Pointer uint32

// State says what a Pointer leads to.
type State uint8

// The states.
const (
	Unused   State = iota
	Normal         // An item.
	Redirect       // Another slot, in place of an offset.
	Dead           // In an index it still has its item.
)

const (
	pointerSize = 4
	stateShift  = 15
	lengthShift = 17
	offsetMask  = 1<<stateShift - 1
)

var errNoRoom = errors.New("the page has no room for the items")

// NewPointer puts a Pointer together.
func NewPointer(state State, offset, length int) Pointer {
	return Pointer(offset&offsetMask) | Pointer(state)<<stateShift | Pointer(length)<<lengthShift
}

// State returns the middle field.
func (ptr Pointer) State() State { return State(ptr >> stateShift & 3) }

func (ptr Pointer) offset() int { return int(ptr & offsetMask) }
func (ptr Pointer) length() int { return int(ptr >> lengthShift) }

func (ptr Pointer) movedTo(offset int) Pointer { return NewPointer(ptr.State(), offset, ptr.length()) }

func pointerAt(slot int) int { return HeaderSize + (slot-1)*pointerSize }

func (p *Page) pointer(slot int) Pointer         { return Pointer(le.Uint32(p[pointerAt(slot):])) }
func (p *Page) setPointer(slot int, ptr Pointer) { le.PutUint32(p[pointerAt(slot):], uint32(ptr)) }

// Slots returns the number of line pointers.
func (p *Page) Slots() int { return (p.lower() - HeaderSize) / pointerSize }

func (p *Page) checkSlot(slot int) error {
	if slot < 1 || slot > p.Slots() {
		return fmt.Errorf("the page has %d slots, and no slot %d", p.Slots(), slot)
	}
	return nil
}

// SetPointer replaces a line pointer. Any item it had stays until Compact.
func (p *Page) SetPointer(slot int, ptr Pointer) error {
	if err := p.checkSlot(slot); err != nil {
		return err
	}
	p.setPointer(slot, ptr)
	return nil
}

// stored returns a slot's pointer, if its item and padding lie among the page's items.
func (p *Page) stored(slot int) (Pointer, error) {
	if err := p.checkSlot(slot); err != nil {
		return 0, err
	}
	ptr := p.pointer(slot)
	if ptr.length() == 0 || ptr.offset() < p.upper() || ptr.offset()+Align(ptr.length()) > p.special() {
		return 0, fmt.Errorf("slot %d has no item: its state is %d, its offset %d and its length %d", slot, ptr.State(), ptr.offset(), ptr.length())
	}
	return ptr, nil
}

// Item returns a slot's item, which must have at least minSize bytes.
func (p *Page) Item(slot, minSize int) ([]byte, error) {
	ptr, err := p.stored(slot)
	if err != nil {
		return nil, err
	}
	if ptr.length() < minSize {
		return nil, fmt.Errorf("the item in slot %d has only %d bytes", slot, ptr.length())
	}
	end := ptr.offset() + ptr.length()
	return p[ptr.offset():end:end], nil
}

// Insert makes an item at slot, and moves later slots up by one, as an index does. The
// caller fills all of the item.
func (p *Page) Insert(slot, size int) ([]byte, error) {
	if slot != p.Slots()+1 {
		if err := p.checkSlot(slot); err != nil {
			return nil, err
		}
	}
	if pointerSize+Align(size) > len(p.Free()) {
		return nil, errNoRoom
	}
	copy(p[pointerAt(slot+1):], p[pointerAt(slot):p.lower()])
	p.set(lowerAt, p.lower()+pointerSize)
	return p.allocate(slot, size), nil
}

// Append copies an item into a new last slot, and returns the copy.
func (p *Page) Append(item []byte) ([]byte, error) {
	placed, err := p.Insert(p.Slots()+1, len(item))
	copy(placed, item)
	return placed, err
}

// Place makes an item at an unused slot or a new last one. No other slot moves, as a
// heap demands. The caller fills all of the item.
func (p *Page) Place(slot, size int) ([]byte, error) {
	if slot < 1 || slot > p.Slots() {
		return p.Insert(slot, size)
	}
	if ptr := p.pointer(slot); ptr.State() != Unused || ptr.length() != 0 {
		return nil, fmt.Errorf("slot %d is in use", slot)
	}
	if Align(size) > len(p.Free()) {
		return nil, errNoRoom
	}
	return p.allocate(slot, size), nil
}

func (p *Page) allocate(slot, size int) []byte {
	start := p.upper() - Align(size)
	clear(p[start+size : p.upper()])
	p.set(upperAt, start)
	p.setPointer(slot, NewPointer(Normal, start, size))
	return p[start : start+size : start+size]
}
