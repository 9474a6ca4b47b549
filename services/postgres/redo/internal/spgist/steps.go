package spgist

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// steps writes a change. Each method returns the longer list.
type steps fields.Writer

func (s steps) act(action uint8) fields.Writer { return fields.Writer(s).U8(action) }

// buildIf starts a page that the record uses anew.
func (s steps) buildIf(isNew bool, flags uint16) steps {
	if !isNew {
		return s
	}
	return steps(s.act(actBuild).U16(flags))
}

// put appends actPlace or actReplace.
func (s steps) put(action uint8, slot uint16, t []byte) steps {
	return steps(s.act(action).U16(slot).U16(uint16(len(t))).Bytes(t))
}

// pair appends actChain or actSwap.
func (s steps) pair(action uint8, slot, other uint16) steps {
	return steps(s.act(action).U16(slot).U16(other))
}

// list appends actDelete or actExpire.
func (s steps) list(action uint8, slots fields.List) steps {
	return steps(s.act(action).U16(slots.Count()).Bytes(slots))
}

func (s steps) link(from downlink, to page.TID) steps {
	return steps(s.act(actLink).U16(from.slot).U16(from.node).U32(to.Block).U16(to.Slot))
}

func (s steps) bury(slots fields.List, first stub) steps {
	return steps(s.act(actBury).U8(first.state).U32(first.target.Block).U16(first.target.Slot).U32(first.xid).U16(slots.Count()).Bytes(slots))
}

// downlink is a node of an inner tuple: | slot 2 | node 2 |.
type downlink struct{ slot, node uint16 }

func readDownlink(m *fields.Reader) downlink { return downlink{slot: m.U16(), node: m.U16()} }

// mover is who moves tuples: | xid 4 | is building the index 1 | pad 3 |.
type mover struct {
	xid      uint32
	building bool
}

func readMover(m *fields.Reader) mover {
	who := mover{xid: m.U32(), building: m.Bool()}
	m.Skip(3)
	return who
}

// stubFor returns what a tuple leaves that moves to target. While the index is being
// built, no scan needs a redirect.
func (who mover) stubFor(target page.TID) stub {
	if who.building {
		return plainStub(placeholder)
	}
	return stub{state: redirect, target: target, xid: who.xid}
}

func nullsFlag(nulls bool) uint16 {
	if nulls {
		return holdsNulls
	}
	return 0
}

// takeLeaf takes a leaf tuple. One that is too short fails the Reader.
func takeLeaf(m *fields.Reader) []byte {
	header := *m
	return takeSized(m, int(header.U32()>>stateBits))
}

// takeInner is like takeLeaf, for an inner tuple.
func takeInner(m *fields.Reader) []byte {
	header := *m
	header.Skip(innerSizeAt)
	return takeSized(m, int(header.U16()))
}

func takeSized(m *fields.Reader, size int) []byte {
	if size < stubSize || size > page.Size {
		size = -1
	}
	return m.Bytes(size)
}
