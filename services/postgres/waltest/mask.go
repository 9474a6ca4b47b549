package waltest

import (
	"bytes"
	"encoding/binary"

	"github.com/pgvarve/varve/schemas"
)

// The parts of a page that Mask looks at. They are spelled out again here, so that the
// check shares nothing with the code it checks.
const (
	flagsAt    = 10 // After the LSN and the checksum.
	lowerAt    = 12
	upperAt    = 14
	specialAt  = 16
	pruneXIDAt = 20
	headerSize = 24

	pageHints = 0x0003 // Has free slots, and is full.

	pointerNormal = 1 << 15
	pointerState  = 3 << 15

	tupleCommandAt = 8
	tupleNextAt    = 12
	tupleStatusAt  = 20

	speculativeSlot = 0xFFFE
	xminHints       = 0x0300 // Both at once mean frozen, which is no hint.
	otherHints      = 0x0C20 // Of xmax, and that the command id is a pair.
)

var le = binary.LittleEndian

// Mask returns a copy of a page without what the server changes unlogged: hints,
// command ids, free space, and the LSN and checksum. It hides less than PostgreSQL's
// own consistency check, which also ignores row locks, the all-visible flag, GiST's NSN
// and follow-right flag, and all of a GIN page that a posting tree has dropped.
func Mask(page []byte, block schemas.BlockNumber) []byte {
	p := bytes.Clone(page)
	lower, upper, special := le.Uint16(p[lowerAt:]), le.Uint16(p[upperAt:]), le.Uint16(p[specialAt:])
	clear(p[:flagsAt])
	if upper == 0 {
		return p
	}
	clearBits(p[flagsAt:], pageHints)
	if !isDeletedGinPage(p) {
		clear(p[pruneXIDAt:headerSize])
	}
	// A page of the visibility map or of BRIN's map keeps its contents in what looks like free space.
	isMap := special == schemas.PageSize && lower == headerSize && upper == special || tagOf(p) == brinMapTag
	switch {
	case isMap:
		return p
	case special == schemas.PageSize:
		maskHeap(p, p[headerSize:lower], block)
	default:
		maskIndex(p, p[headerSize:lower], upper != special)
	}
	clear(p[lower:upper])
	return p
}

func clearBits(b []byte, bits uint16) { le.PutUint16(b, le.Uint16(b)&^bits) }

func maskHeap(p, pointers []byte, block schemas.BlockNumber) {
	for slot := range len(pointers) / 4 {
		pointer := le.Uint32(pointers[4*slot:])
		if pointer&pointerState != pointerNormal {
			continue
		}
		length := pointer >> 17
		tuple := p[pointer&(pointerNormal-1):][:(length+7)&^7]
		clear(tuple[length:])
		clear(tuple[tupleCommandAt:tupleNextAt])
		clearBits(tuple[tupleStatusAt:], otherHints)
		if le.Uint16(tuple[tupleStatusAt:])&xminHints != xminHints {
			clearBits(tuple[tupleStatusAt:], xminHints)
		}
		// A speculative insert's token is not logged. Redo points the tuple at itself.
		if next := tuple[tupleNextAt:]; le.Uint16(next[4:]) == speculativeSlot {
			le.PutUint16(next, uint16(block>>16))
			le.PutUint16(next[2:], uint16(block))
			le.PutUint16(next[4:], uint16(slot+1))
		}
	}
}
