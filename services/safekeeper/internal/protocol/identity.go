package protocol

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
)

// Identify is the purpose of a client that knows an address, but not whose it is. Its Open
// names no node and no timeline, and the only answer is
//
//	| node 4 |
const Identify Purpose = 16

const typeIdentity = wire.FirstType + 15

// AppendIdentity appends the answer to Identify.
func AppendIdentity(buf []byte, id schemas.NodeID) []byte {
	return wire.Finish(append32(wire.Begin(buf, typeIdentity), id), len(buf))
}

// ReadIdentity reads what AppendIdentity wrote.
func ReadIdentity(frames *wire.Reader) (schemas.NodeID, error) {
	_, f, err := next(frames, typeIdentity, typeIdentity)
	if err != nil {
		return 0, err
	}
	id := schemas.NodeID(f.Uint32())
	return id, f.Err()
}
