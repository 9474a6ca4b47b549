package page

import "github.com/pgvarve/varve/services/postgres/redo/internal/fields"

// Most access methods' tuples start alike:
//
//	| TID 6 | flags: 3 bits, size: 13 bits |
const (
	TupleHeaderSize = 8
	tupleSizeMask   = 0x1FFF
)

// TakeTuple takes an index tuple and its padding from a run of them.
func TakeTuple(r *fields.Reader) ([]byte, error) {
	if r.Len() < TupleHeaderSize {
		return nil, fields.ErrLength
	}
	t := r.Bytes(Align(int(le.Uint16(r.Peek()[TIDSize:]) & tupleSizeMask)))
	if len(t) < TupleHeaderSize {
		return nil, fields.ErrLength
	}
	return t, nil
}

// InsertTuple takes an index tuple, and inserts it at slot.
func (p *Page) InsertTuple(slot int, r *fields.Reader) error {
	t, err := TakeTuple(r)
	if err != nil {
		return err
	}
	placed, err := p.Insert(slot, len(t))
	copy(placed, t)
	return err
}

// AppendTuples takes all that is left as index tuples, and gives each a new last slot.
func (p *Page) AppendTuples(r *fields.Reader) error {
	for r.Len() > 0 {
		if err := p.InsertTuple(p.Slots()+1, r); err != nil {
			return err
		}
	}
	return nil
}

// Overwrite replaces a slot's item with one of any size, which ends where the old one did.
func (p *Page) Overwrite(slot int, item []byte) error {
	if len(item) == 0 {
		return fields.ErrLength
	}
	ptr, err := p.stored(slot)
	if err != nil {
		return err
	}
	freed := Align(ptr.length()) - Align(len(item))
	if -freed > len(p.Free()) {
		return errNoRoom
	}
	start := ptr.offset() + freed
	if freed != 0 {
		p.slide(ptr.offset(), ptr.offset(), freed)
	}
	p.setPointer(slot, NewPointer(ptr.State(), start, len(item)))
	copy(p[start:], item)
	clear(p[start+len(item) : start+Align(len(item))])
	return nil
}

// Vacate removes an item, and leaves the other slots their numbers.
func (p *Page) Vacate(slot int) error {
	if err := p.Shrink(slot, 0); err != nil {
		return err
	}
	p.setPointer(slot, NewPointer(Unused, 0, 0))
	if slot == p.Slots() {
		p.keepSlots(slot - 1)
	}
	return nil
}

// Swap makes two slots trade their items.
func (p *Page) Swap(slot, other int) error {
	first, err := p.stored(slot)
	if err != nil {
		return err
	}
	second, err := p.stored(other)
	if err != nil {
		return err
	}
	p.setPointer(slot, second)
	p.setPointer(other, first)
	return nil
}
