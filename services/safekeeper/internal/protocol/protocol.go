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
// and goes on with the fields that its kind lists, in that order,
// and every other client only receives:
//
//	Follow    Committed ...       | lsn 8 | WAL |
//	Watch     Progress ...        | commit 8 | oldest 8 | generation 4 |
//	Copy      Snapshot            | origin | horizon 8 | from 8 | flush 8 | state |
//	          Piece ...           | CRC-32C 4 | WAL |
//	Identify  Identity            | node 4 |
package protocol

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
)

// WAL names the protocol and its versions.
var WAL = wire.Protocol{Name: "varve-wal", Oldest: 1, Newest: 1}

const (
	typeOpen      = wire.FirstType
	typeCommitted = wire.FirstType + 1
	typeProgress  = wire.FirstType + 2
	typeSnapshot  = wire.FirstType + 3
	typePiece     = wire.FirstType + 4
	typeConsensus = wire.FirstType + 16 // Plus the message's kind.
)

// A safekeeper with nothing new to say sends a frame at these intervals. Every idle
// timeline has watchers, so theirs is long.
const (
	StreamHeartbeat = time.Second
	WatchHeartbeat  = 5 * time.Second
)

// Purpose says what a connection is for.
type Purpose uint8

// The purposes.
const (
	Propose Purpose = iota + 1
	Follow          // Committed WAL, from Open.From on.
	Watch           // How far the WAL is committed.
	Copy            // The state and the log, for a peer, from Open.From on if that is still there.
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

// Progress is what a safekeeper tells a watcher.
type Progress struct {
	Commit, Oldest schemas.LSN // It can serve the WAL between them.
	Generation     schemas.Generation
}

// AppendProgress appends a Progress frame.
func AppendProgress(buf []byte, p Progress) []byte {
	return wire.Finish(append32(append64(append64(wire.Begin(buf, typeProgress), p.Commit), p.Oldest), p.Generation), len(buf))
}

// ReadProgress reads a Progress frame.
func ReadProgress(frames *wire.Reader) (Progress, error) {
	_, f, err := next(frames, typeProgress, typeProgress)
	if err != nil {
		return Progress{}, err
	}
	p := Progress{Commit: schemas.LSN(f.Uint64()), Oldest: schemas.LSN(f.Uint64()), Generation: schemas.Generation(f.Uint32())}
	return p, f.Err()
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
