// Package waltest makes sound WAL for the safekeeper's tests.
package waltest

import (
	"bytes"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	infoNoop   = 0x20
	infoSwitch = 0x40
)

// Origin lies within a page, in small segments, so that tests soon cross both.
var Origin = schemas.LogOrigin{Start: 0x304028, SystemID: 7, SegmentSize: 1 << 20, PGVersion: 15}

// Log is WAL from Origin on.
type Log struct {
	Bytes []byte
	last  schemas.LSN
}

// End returns the end of the last record.
func (l *Log) End() schemas.LSN { return Origin.Start + schemas.LSN(len(l.Bytes)) }

// Fork returns a copy that can go on differently.
func (l *Log) Fork() *Log { return &Log{Bytes: bytes.Clone(l.Bytes), last: l.last} }

// Add appends a record that holds size times fill, and returns what it added and where.
func (l *Log) Add(size int, fill byte) (schemas.LSN, []byte) {
	return l.add(infoNoop, bytes.Repeat([]byte{fill}, size))
}

// Switch appends a record that ends its segment.
func (l *Log) Switch() (schemas.LSN, []byte) { return l.add(infoSwitch, nil) }

func (l *Log) add(info uint8, main []byte) (schemas.LSN, []byte) {
	here := Origin
	here.Start = l.End()
	l.Bytes = wal.AppendRecord(l.Bytes, here, l.last, wal.RmgrXLOG, info, main)
	l.last = wal.RecordStart(here.Start, here.SegmentSize)
	return here.Start, l.Bytes[here.Start-Origin.Start:]
}
