package gin

import (
	"encoding/binary"
	"errors"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// A segment is a run of ascending TIDs. Each after the first is stored as its distance
// from the one before, seven bits to a byte, with a TID taken as block<<11 | slot.
//
//	| first TID 6 | size of the distances 2 | distances | pad to an even size |
const (
	distancesSizeAt   = page.TIDSize
	segmentHeaderSize = 8
	slotBits          = 11
	maxDistance       = 1 << (32 + slotBits)
)

// What an edit does at a segment, and its operands.
const (
	editDelete  = 1 + iota
	editInsert  // | segment |, which goes before it.
	editReplace // | segment |
	editAdd     // | count 2 | TIDs |
)

var errSegment = errors.New("it does not fit the page's segments")

func takeSegment(r *fields.Reader) ([]byte, error) {
	if r.Len() < segmentHeaderSize {
		return nil, errSegment
	}
	size := int(le.Uint16(r.Peek()[distancesSizeAt:]))
	return r.Bytes(segmentHeaderSize + size + size%2), r.Err()
}

// editor writes a leaf's segments anew.
type editor struct {
	room []byte
	used int
}

// editSegments takes | edits 2 | for each: number of an old segment 1, edit 1, operands |.
// The numbers do not descend.
func (n node) editSegments(r *fields.Reader) error {
	if err := n.compress(); err != nil {
		return err
	}
	var before [maxPostings]byte
	old, next := fields.Read(before[:copy(before[:], n.Reserved()[postingsAt:])]), 0
	e := editor{room: n.room()}
	for range r.U16() {
		number, edit := int(r.U8()), r.U8()
		if number < next {
			return errSegment
		}
		for ; next < number; next++ {
			if err := e.copySegment(&old); err != nil {
				return err
			}
		}
		if err := e.edit(edit, &old, r); err != nil {
			return err
		}
		if edit != editInsert {
			next++
		}
	}
	err := e.write(old.Rest())
	n.resize(e.used)
	return err
}

// compress turns a leaf from before release 9.4, whose postings are plain TIDs, into one
// segment, as its first change expects. pg_upgrade keeps such pages.
func (n node) compress() error {
	switch size := n.count() * page.TIDSize; {
	case n.flags()&isLeaf == 0:
		return page.ErrKind
	case n.flags()&isCompressed != 0 && len(n.Reserved()) >= postingsAt:
		return nil
	case n.flags()&isCompressed != 0 || size > maxPostings:
		return errSegment
	default:
		var tids [maxPostings]byte
		e := editor{room: n.room()}
		err := e.merge(nil, tids[:copy(tids[:size], n.room())])
		n.resize(e.used)
		n.setFlags(n.flags() | isCompressed)
		n.setCount(0)
		return err
	}
}

func (e *editor) write(data []byte) error {
	if len(data) > len(e.room)-e.used {
		return errFull
	}
	e.used += copy(e.room[e.used:], data)
	return nil
}

func (e *editor) copySegment(from *fields.Reader) error {
	segment, err := takeSegment(from)
	if err != nil {
		return err
	}
	return e.write(segment)
}

func (e *editor) edit(edit uint8, old, operands *fields.Reader) error {
	if edit == editInsert {
		return e.copySegment(operands)
	}
	segment, err := takeSegment(old)
	if err != nil {
		return err
	}
	switch edit {
	case editDelete:
		return nil
	case editReplace:
		return e.copySegment(operands)
	case editAdd:
		return e.merge(segment, operands.Bytes(int(operands.U16())*page.TIDSize))
	}
	return fields.ErrAction
}

// exhausted sorts after every TID.
const exhausted = 1 << 63

func ordinal(tids []byte) uint64 {
	if len(tids) < page.TIDSize {
		return exhausted
	}
	tid := page.GetTID(tids)
	return uint64(tid.Block)<<slotBits | uint64(tid.Slot)
}

// merge writes one segment with the TIDs of a segment, if any, and some plain ones.
func (e *editor) merge(segment, tids []byte) error {
	var distances []byte
	if segment != nil {
		distances = segment[segmentHeaderSize:][:le.Uint16(segment[distancesSizeAt:])]
	}
	start, last := e.used, uint64(0)
	for kept := ordinal(segment); min(kept, ordinal(tids)) < exhausted; {
		next := min(kept, ordinal(tids))
		if err := e.writeTID(next, last, e.used == start); err != nil {
			return err
		}
		if last = next; next == ordinal(tids) {
			tids = tids[page.TIDSize:]
		}
		if next == kept {
			distance, size := binary.Uvarint(distances)
			if size <= 0 && len(distances) > 0 || distance > maxDistance {
				return errSegment
			}
			if kept, distances = kept+distance, distances[size:]; size == 0 {
				kept = exhausted
			}
		}
	}
	return e.closeSegment(start)
}

func (e *editor) writeTID(tid, last uint64, first bool) error {
	var encoded [binary.MaxVarintLen64]byte
	if first {
		page.TID{Block: uint32(tid >> slotBits), Slot: uint16(tid % (1 << slotBits))}.Put(encoded[:])
		return e.write(encoded[:segmentHeaderSize])
	}
	if tid <= last {
		return errSegment
	}
	return e.write(encoded[:binary.PutUvarint(encoded[:], tid-last)])
}

func (e *editor) closeSegment(start int) error {
	if e.used == start {
		return nil
	}
	size := e.used - start - segmentHeaderSize
	le.PutUint16(e.room[start+distancesSizeAt:], uint16(size))
	return e.write([]byte{0}[:size%2])
}
