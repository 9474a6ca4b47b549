// Package hash replays changes to hash indexes. A change is one byte of action, and then
// the action's operands.
//
// A bucket is a chain of pages. Its first page has no previous one, and keeps in that
// field the highest bucket as of its last split. Each page ends with:
//
//	| previous 4 | next 4 | bucket 4 | flags 2 | tag 2 |
package hash

import (
	"encoding/binary"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// The actions. Stored data depends on their numbers. The first three make a whole page.
const (
	actBuild = iota
	actBuildMeta
	actBuildBitmap
	actInsert
	actTakeOver
	actDelete
	actFree
	actSetPrevious
	actSetNext
	actSetFlags
	actStartSplit
	actEndCleanup
	actSetBit
	// The rest are for the metapage.
	actCount
	actSetCount
	actAddFirstBitmap
	actAllocate
	actSetFirstFree
	actAddBucket
)

// Where the fields start within the special space.
const (
	previousAt  = 0
	nextAt      = 4
	flagsAt     = 12
	specialSize = 16

	tag      = 0xFF80
	noBucket = 0xFFFFFFFF
)

// The flags of a page. One with none is free.
const (
	isOverflow = 1 << iota
	_          // The first of a bucket.
	isBitmap
	isMeta
	_ // Being filled by a split.
	_ // Being split.
	needsCleanup
	hasGarbage
)

var le = binary.LittleEndian

// node is a page whose special space is known to be a hash index's.
type node struct{ *page.Page }

// Apply replays a change.
func Apply(p *page.Page, _ schemas.BlockNumber, change []byte) error {
	r := fields.Read(change)
	action := r.U8()
	if action > actBuildBitmap {
		if err := p.CheckTag(specialSize, tag); err != nil {
			return err
		}
	}
	if err := (node{p}).apply(action, &r); err != nil {
		return err
	}
	return r.Done()
}

func (n node) apply(action uint8, r *fields.Reader) error {
	switch action {
	case actBuild: // | previous 4 | bucket 4 | flags 2 |
		n.reset(r.U32(), r.U32(), r.U16())
	case actBuildMeta:
		return n.buildMeta(r)
	case actBuildBitmap:
		return n.buildBitmap(r)
	case actInsert: // | slot 2 | tuple |
		return n.InsertTuple(int(r.U16()), r)
	case actTakeOver:
		return n.takeOver(r)
	case actDelete: // | leaves no garbage 1 | slots |
		if r.Bool() {
			n.setFlags(n.flags() &^ hasGarbage)
		}
		return n.DeleteAll(r.List(r.Len() / 2))
	case actFree:
		n.reset(page.NoBlock, noBucket, 0)
	case actSetPrevious: // | block 4 |
		le.PutUint32(n.Special()[previousAt:], r.U32())
	case actSetNext: // | block 4 |
		le.PutUint32(n.Special()[nextAt:], r.U32())
	case actSetFlags: // | flags 2 |
		n.setFlags(r.U16())
	case actStartSplit: // | new bucket 4 | flags 2 |
		le.PutUint32(n.Special()[previousAt:], r.U32())
		n.setFlags(r.U16())
	case actEndCleanup:
		n.setFlags(n.flags() &^ needsCleanup)
	case actSetBit:
		return n.setBit(r)
	default:
		return n.applyToMeta(action, r)
	}
	return nil
}

// reset empties the page, which then ends its chain.
func (n node) reset(previous, bucket uint32, flags uint16) {
	n.Init(specialSize)
	fields.Writer(n.Special()[:0]).U32(previous).U32(page.NoBlock).U32(bucket).U16(flags).U16(tag)
}

func (n node) flags() uint16         { return le.Uint16(n.Special()[flagsAt:]) }
func (n node) setFlags(flags uint16) { le.PutUint16(n.Special()[flagsAt:], flags) }

// takeOver inserts tuples that come from later in the chain.
//
//	| sets the link 1 | next 4 | count 2 | slots | tuples |
func (n node) takeOver(r *fields.Reader) error {
	if relink, next := r.Bool(), r.U32(); relink {
		le.PutUint32(n.Special()[nextAt:], next)
	}
	slots := r.List(int(r.U16()))
	for i := range slots.Len() {
		if err := n.InsertTuple(slots.At(i), r); err != nil {
			return err
		}
	}
	return nil
}

// buildBitmap takes | bytes 2 |. A bit is set while its overflow page is not free.
func (n node) buildBitmap(r *fields.Reader) error {
	n.reset(page.NoBlock, noBucket, isBitmap)
	size := int(r.U16())
	if size > len(n.Body()) {
		return errBeyond
	}
	bitmap := n.Reserve(size)
	for i := range bitmap {
		bitmap[i] = 0xFF
	}
	return nil
}

// setBit takes | value 1 | bit 4 |.
func (n node) setBit(r *fields.Reader) error {
	on, bit, bitmap := r.Bool(), r.U32(), n.Body()
	if n.flags()&isBitmap == 0 {
		return page.ErrKind
	}
	if int(bit/8) >= len(bitmap) {
		return errBeyond
	}
	bitmap[bit/8] &^= 1 << (bit % 8)
	if on {
		bitmap[bit/8] |= 1 << (bit % 8)
	}
	return nil
}
