// Package protocol lays out the frames between safekeepers and their clients.
//
// After the greeting of package wire, the client sends one Open frame:
//
//	| purpose 1 | node 4 | tenant 16 | timeline 16 | from 8 |
//
// A proposer then exchanges consensus messages, each of which begins
//
//	| generation 4 | term 8 | connection 8 |
//
// and goes on with the fields that its kind lists, in that order.
// A follower only receives, in Committed frames:
//
//	| lsn 8 | WAL |
package protocol

import (
	"encoding/binary"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
)

// WAL names the protocol and its versions.
var WAL = wire.Protocol{Name: "varve-wal", Oldest: 1, Newest: 1}

const (
	typeOpen      = wire.FirstType
	typeCommitted = wire.FirstType + 1
	typeConsensus = wire.FirstType + 16 // Plus the message's kind.
)

// Purpose says what a connection is for.
type Purpose uint8

// The purposes.
const (
	Propose Purpose = iota + 1
	Follow          // Committed frames hold the WAL from their LSN on.
	Watch           // Committed frames hold the commit LSN, and no WAL.
)

// Open binds a connection to a timeline.
type Open struct {
	Purpose  Purpose
	Node     schemas.NodeID // Checked, so that a wrong address cannot count one disk twice.
	Timeline schemas.TimelineRef
	From     schemas.LSN // Unused by a proposer.
}

// AppendOpen appends an Open frame.
func AppendOpen(buf []byte, open Open) []byte {
	start := len(buf)
	buf = append(wire.Begin(buf, typeOpen), byte(open.Purpose))
	buf = binary.BigEndian.AppendUint32(buf, uint32(open.Node))
	buf = append(append(buf, open.Timeline.Tenant[:]...), open.Timeline.Timeline[:]...)
	return wire.Finish(append64(buf, open.From), start)
}

// ReadOpen reads an Open frame.
func ReadOpen(frames *wire.Reader) (Open, error) {
	_, f, err := next(frames, typeOpen, typeOpen)
	if err != nil {
		return Open{}, err
	}
	open := Open{
		Purpose:  Purpose(f.Uint8()),
		Node:     schemas.NodeID(f.Uint32()),
		Timeline: schemas.TimelineRef{Tenant: f.ID(), Timeline: f.ID()},
		From:     schemas.LSN(f.Uint64()),
	}
	return open, f.Err()
}

// CommittedFrame lays out a Committed frame over buf, with room for size bytes of
// WAL, which the caller fills in.
func CommittedFrame(buf []byte, lsn schemas.LSN, size int) (frame, wal []byte) {
	head := append64(wire.Begin(buf[:0], typeCommitted), lsn)
	frame = slices.Grow(head, size)[:len(head)+size]
	return wire.Finish(frame, 0), frame[len(head):]
}

// ReadCommitted reads a Committed frame. The WAL is valid until the next read.
func ReadCommitted(frames *wire.Reader) (schemas.LSN, []byte, error) {
	_, f, err := next(frames, typeCommitted, typeCommitted)
	if err != nil {
		return 0, nil, err
	}
	lsn, wal := schemas.LSN(f.Uint64()), f.Rest()
	return lsn, wal, f.Err()
}

// next reads a frame whose type lies from first to last, or the error sent in its place.
func next(frames *wire.Reader, first, last wire.Type) (wire.Type, wire.Fields, error) {
	t, payload, err := frames.Next()
	f := wire.NewFields(payload)
	switch {
	case err != nil:
	case t == wire.TypeError:
		err = f.Failure()
	case t < first || t > last:
		err = schemas.Errorf(schemas.CodeInvalid, "a frame of type %d is out of place: check that both ends run the same release of Varve", t)
	}
	return t, f, err
}

func append64[T ~uint64](buf []byte, v T) []byte {
	return binary.BigEndian.AppendUint64(buf, uint64(v))
}

func append32[T ~uint32 | ~int](buf []byte, v T) []byte {
	return binary.BigEndian.AppendUint32(buf, uint32(v))
}
