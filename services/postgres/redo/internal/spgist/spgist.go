// Package spgist replays changes to SP-GiST indexes. One record can give a page several
// roles, so a change is a list of steps: each is one byte of action, and its operands.
//
// Tuples link to each other by slot, so one that goes leaves a stub in its place. Each
// page counts those of two kinds:
//
//	| flags 2 | redirects 2 | placeholders 2 | tag 2 |
package spgist

import (
	"encoding/binary"
	"errors"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// The actions. Stored data depends on their numbers. The first makes a whole page.
const (
	actBuild = iota
	actPlace
	actReplace
	actLink
	actChain
	actSwap
	actBury
	actDelete
	actExpire
	actTrim
)

// Where the fields start within the special space.
const (
	redirectsAt    = 2
	placeholdersAt = 4
	specialSize    = 8

	tag = 0xFF82
)

// The flags of a page.
const (
	isLeaf     = 1 << 2
	holdsNulls = 1 << 3
)

// The tuples. An inner tuple's nodes are index tuples, whose TIDs lead down the tree.
//
//	inner: | state: 2 bits, 1 bit, nodes: 13 bits | prefix's size 2 | size 2 | pad 2 | prefix | nodes |
//	leaf:  | state: 2 bits, size: 30 bits | next slot: 14 bits, flags: 2 bits | heap TID 6 | pad 4 | key |
//	stub:  | state: 2 bits, size: 30 bits | zero 2 | where a redirect leads 6 | its xid 4 |
const (
	stateBits = 2
	stateMask = 1<<stateBits - 1

	nodesShift      = 3
	prefixSizeAt    = 2
	innerSizeAt     = 4
	innerHeaderSize = 8

	nextAt   = 4
	nextMask = 0x3FFF
	targetAt = 6
	xidAt    = 12
	stubSize = 16
)

// The states of a tuple.
const (
	live        = iota
	redirect    // Scans that are under way follow it.
	dead        // The head of a chain that is empty.
	placeholder // Only keeps later slots' numbers.
)

var (
	le = binary.LittleEndian

	errState = errors.New("a tuple that it changes is in another state")
	errNode  = errors.New("the inner tuple has no such node")
)

// node is a page whose special space is known to be an SP-GiST index's.
type node struct{ *page.Page }

// Apply replays a change.
func Apply(p *page.Page, _ schemas.BlockNumber, change []byte) error {
	if len(change) == 0 {
		return fields.ErrLength
	}
	if change[0] != actBuild {
		if err := p.CheckTag(specialSize, tag); err != nil {
			return err
		}
	}
	r := fields.Read(change)
	for r.Len() > 0 {
		if err := (node{p}).step(&r); err != nil {
			return err
		}
	}
	return r.Done()
}

func (n node) step(r *fields.Reader) error {
	switch r.U8() {
	case actBuild: // | flags 2 |
		n.Init(specialSize)
		fields.Writer(n.Special()[:0]).U16(r.U16()).U16(0).U16(0).U16(tag)
		return nil
	case actPlace: // | slot 2 | size 2 | tuple |
		return n.place(int(r.U16()), r.Bytes(int(r.U16())))
	case actReplace: // | slot 2 | size 2 | tuple |
		return n.replace(int(r.U16()), r.Bytes(int(r.U16())))
	case actLink: // | slot 2 | node 2 | block 4 | slot 2 |
		return n.link(int(r.U16()), int(r.U16()), page.TID{Block: r.U32(), Slot: r.U16()})
	case actChain: // | slot 2 | next slot 2 |
		return n.chain(int(r.U16()), r.U16())
	case actSwap: // | slot 2 | slot 2 |
		return n.Swap(int(r.U16()), int(r.U16()))
	case actBury:
		return n.bury(r)
	case actDelete: // | count 2 | slots |
		return n.DeleteAll(r.List(int(r.U16())))
	case actExpire: // | count 2 | slots |
		return n.expire(r.List(int(r.U16())))
	case actTrim: // | first slot to go 2 |
		return n.trim(int(r.U16()))
	}
	return fields.ErrAction
}

// tuple returns a slot's tuple, which must be in the given state.
func (n node) tuple(slot int, state uint8) ([]byte, error) {
	t, err := n.Item(slot, stubSize)
	if err == nil && t[0]&stateMask != state {
		return nil, errState
	}
	return t, err
}

func (n node) insert(slot int, t []byte) error {
	if len(t) < stubSize {
		return fields.ErrLength
	}
	placed, err := n.Insert(slot, len(t))
	copy(placed, t)
	return err
}

func (n node) replace(slot int, t []byte) error {
	if err := n.Delete(slot); err != nil {
		return err
	}
	return n.insert(slot, t)
}

// place puts a tuple into a new last slot, or a placeholder's.
func (n node) place(slot int, t []byte) error {
	if slot > n.Slots() {
		return n.insert(slot, t)
	}
	if _, err := n.tuple(slot, placeholder); err != nil {
		return err
	}
	n.tally(placeholder, -1)
	return n.replace(slot, t)
}

// link points a node of an inner tuple at target.
func (n node) link(slot, index int, target page.TID) error {
	inner, err := n.tuple(slot, live)
	if err != nil {
		return err
	}
	if index >= int(le.Uint16(inner)>>nodesShift) {
		return errNode
	}
	nodes := fields.Read(inner)
	nodes.Skip(innerHeaderSize + int(le.Uint16(inner[prefixSizeAt:])))
	var found []byte
	for range index + 1 {
		if found, err = page.TakeTuple(&nodes); err != nil {
			return errNode
		}
	}
	target.Put(found)
	return nil
}

// chain gives a leaf tuple another successor.
func (n node) chain(slot int, next uint16) error {
	leaf, err := n.tuple(slot, live)
	if err != nil {
		return err
	}
	le.PutUint16(leaf[nextAt:], le.Uint16(leaf[nextAt:])&^nextMask|next&nextMask)
	return nil
}
