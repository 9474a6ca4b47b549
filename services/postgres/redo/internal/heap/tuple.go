package heap

import (
	"encoding/binary"
	"errors"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// tuple is a row version on a page. It is at least a header long.
//
//	| xmin 4 | xmax 4 | command 4 | next version 6 | shape 2 | status 2 | data offset 1 | nulls | data |
//
// PostgreSQL calls the shape t_infomask2, and the status t_infomask. The log omits
// command ids, which matter only while their transaction runs, so redo writes 0.
type tuple []byte

const (
	xminAt          = 0
	xmaxAt          = 4
	commandAt       = 8
	nextAt          = 12
	shapeAt         = 18
	statusAt        = 20
	dataOffsetAt    = 22
	tupleHeaderSize = 23

	// loggedHeaderSize is the end of the header, from the shape on: all that is logged.
	loggedHeaderSize = tupleHeaderSize - shapeAt
)

// Bits of the status.
const (
	keyShareLock  = 0x0010
	comboCommand  = 0x0020
	exclusiveLock = 0x0040
	lockOnly      = 0x0080
	xmaxCommitted = 0x0400
	xmaxInvalid   = 0x0800
	xmaxIsMulti   = 0x1000
	movedByVacuum = 0xC000

	xmaxBits = keyShareLock | exclusiveLock | lockOnly | xmaxCommitted | xmaxInvalid | xmaxIsMulti
)

// Bits of the shape.
const (
	keysUpdated = 0x2000
	hotUpdated  = 0x4000
)

var (
	le            = binary.LittleEndian
	errDataOffset = errors.New("a tuple's data starts outside it")
)

func (t tuple) setXmin(xid uint32)    { le.PutUint32(t[xminAt:], xid) }
func (t tuple) setXmax(xid uint32)    { le.PutUint32(t[xmaxAt:], xid) }
func (t tuple) setNext(next page.TID) { next.Put(t[nextAt:]) }

func (t tuple) editBits(at int, off, on uint16) { le.PutUint16(t[at:], le.Uint16(t[at:])&^off|on) }

func (t tuple) resetCommand() {
	le.PutUint32(t[commandAt:], 0)
	t.editBits(statusAt, comboCommand, 0)
}

func (t tuple) data() ([]byte, error) {
	offset := int(t[dataOffsetAt])
	if offset < tupleHeaderSize || offset > len(t) {
		return nil, errDataOffset
	}
	return t[offset:], nil
}

// onlyLocked reports whether xmax locks the tuple, without ending it. Old releases
// marked that by an exclusive lock alone.
func (t tuple) onlyLocked() bool {
	status := le.Uint16(t[statusAt:])
	return status&lockOnly != 0 || status&(xmaxIsMulti|keyShareLock|exclusiveLock) == exclusiveLock
}

// claim is a transaction's hold on a tuple that it deletes, updates or locks.
//
//	| xmax 4 | slot 2 | mode 1 |
type claim struct {
	xmax uint32
	slot uint16
	mode uint8
}

const claimSize = 7

// Bits of a claim's mode.
const (
	modeMulti = 1 << iota
	modeLockOnly
	modeExclusive
	modeKeyShare
	modeKeysUpdated
)

func readClaim(r *fields.Reader) claim { return claim{xmax: r.U32(), slot: r.U16(), mode: r.U8()} }

// setMode replaces all that the tuple says about its xmax, but for the id itself.
func (t tuple) setMode(mode uint8) {
	status := bitIf[uint16](mode&modeMulti != 0, xmaxIsMulti) |
		bitIf[uint16](mode&modeLockOnly != 0, lockOnly) |
		bitIf[uint16](mode&modeExclusive != 0, exclusiveLock) |
		bitIf[uint16](mode&modeKeyShare != 0, keyShareLock)
	t.editBits(statusAt, xmaxBits|movedByVacuum, status)
	t.editBits(shapeAt, keysUpdated, bitIf[uint16](mode&modeKeysUpdated != 0, keysUpdated))
}

func bitIf[T uint8 | uint16](condition bool, bit T) T {
	if condition {
		return bit
	}
	return 0
}
