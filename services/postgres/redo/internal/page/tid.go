package page

// TIDSize is the size of a TID in bytes.
const TIDSize = 6

// TID is the address of an item. Its block is stored as two halves.
//
//	| block, high 2 | block, low 2 | slot 2 |
type TID struct {
	Block uint32
	Slot  uint16
}

// NoBlock is a link that leads nowhere.
const NoBlock = 0xFFFFFFFF

// GetTID reads the TID at the start of b.
func GetTID(b []byte) TID {
	return TID{Block: uint32(le.Uint16(b))<<16 | uint32(le.Uint16(b[2:])), Slot: le.Uint16(b[4:])}
}

// Put writes t at the start of b.
func (t TID) Put(b []byte) {
	le.PutUint16(b, uint16(t.Block>>16))
	le.PutUint16(b[2:], uint16(t.Block))
	le.PutUint16(b[4:], t.Slot)
}
