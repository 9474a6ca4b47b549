// Package gist replays changes to GiST indexes. A change is one byte of action, and then
// the action's operands. Each page ends with:
//
//	| NSN, high half first 8 | right sibling 4 | flags 2 | tag 2 |
//
// A split leaves a page marked followRight, until its parent has a link to the sibling.
// That record's LSN then becomes the page's NSN, and a scan that saw an older parent
// knows to visit the sibling too.
package gist

import (
	"encoding/binary"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/image"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// The actions. Stored data depends on their numbers. The first two make a whole page.
const (
	actBuild = iota
	actRestoreAndFinishSplit
	actFinishSplit
	actOverwrite
	actUpdate
	actPrune
	actMarkDeleted
	actDropChild
)

// Where the fields start within the special space.
const (
	flagsAt     = 12
	specialSize = 16

	tag         = 0xFF81
	rootBlock   = 0
	fullXIDSize = 8
)

// The flags of a page.
const (
	isLeaf = 1 << iota
	isDeleted
	_ // Tuples were deleted. No release reads it.
	followRight
	hasGarbage
)

var le = binary.LittleEndian

// node is a page whose special space is known to be a GiST index's.
type node struct{ *page.Page }

// Apply replays a change.
func Apply(p *page.Page, block schemas.BlockNumber, change []byte) error {
	r := fields.Read(change)
	action := r.U8()
	if action > actRestoreAndFinishSplit {
		if err := p.CheckTag(specialSize, tag); err != nil {
			return err
		}
	}
	if err := (node{p}).apply(action, block, &r); err != nil {
		return err
	}
	return r.Done()
}

func (n node) apply(action uint8, block schemas.BlockNumber, r *fields.Reader) error {
	switch action {
	case actBuild: // | NSN 8 | right sibling 4 | flags 2 | tuples |
		n.Init(specialSize)
		n.setNSN(r.U64()).U32(r.U32()).U16(r.U16()).U16(tag)
		return n.AppendTuples(r)
	case actRestoreAndFinishSplit:
		return n.restoreAndFinishSplit(block, r)
	case actFinishSplit: // | NSN 8 |
		n.finishSplit(r.U64())
	case actOverwrite: // | slot 2 | tuple |
		return n.Overwrite(int(r.U16()), r.Rest())
	case actUpdate: // | count 2 | slots to delete | tuples to add |
		if err := n.DeleteAll(r.List(int(r.U16()))); err != nil {
			return err
		}
		return n.AppendTuples(r)
	case actPrune: // | slots |
		n.setFlags(n.flags() &^ hasGarbage)
		return n.DeleteAll(r.List(r.Len() / 2))
	case actMarkDeleted: // | the transaction after which the page can be used again 8 |
		if n.HasItems() {
			return page.ErrKind
		}
		n.setFlags(n.flags() | isDeleted)
		le.PutUint64(n.Reserve(fullXIDSize), r.U64())
	case actDropChild: // | slot 2 |
		return n.Delete(int(r.U16()))
	default:
		return fields.ErrAction
	}
	return nil
}

func (n node) flags() uint16         { return le.Uint16(n.Special()[flagsAt:]) }
func (n node) setFlags(flags uint16) { le.PutUint16(n.Special()[flagsAt:], flags) }

// setNSN returns a Writer that overwrites the fields after the NSN.
func (n node) setNSN(nsn uint64) fields.Writer {
	return fields.Writer(n.Special()[:0]).U32(uint32(nsn >> 32)).U32(uint32(nsn))
}

func (n node) finishSplit(nsn uint64) {
	n.setNSN(nsn)
	n.setFlags(n.flags() &^ followRight)
}

// restoreAndFinishSplit takes | NSN 8 | image |.
func (n node) restoreAndFinishSplit(block schemas.BlockNumber, r *fields.Reader) error {
	nsn := r.U64()
	if err := image.Apply(n.Page, block, r.Rest()); err != nil {
		return err
	}
	if err := n.CheckTag(specialSize, tag); err != nil {
		return err
	}
	n.finishSplit(nsn)
	return nil
}
