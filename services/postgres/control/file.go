// Package control reads and writes the small files that tell PostgreSQL where to
// start: pg_control, the checkpoint it points to, and a replication slot's state.
// The layouts are those of a 64-bit little-endian machine.
package control

import (
	"encoding/binary"
	"hash/crc32"
	"math/bits"

	"github.com/pgvarve/varve/schemas"
)

const (
	fileSize = 8192 // pg_control is padded with zeros to this size.

	segmentBlocks     = 1 << 30 / schemas.PageSize
	minSegmentSize    = 1 << 20
	maxSegmentSize    = 1 << 30
	recordAlignment   = 8
	stateShutDown     = 1
	stateInProduction = 6
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checkpoint is the body of a checkpoint record, field for field. It holds the
// counters that a server starts from.
type Checkpoint struct {
	Redo             schemas.LSN
	Timeline         uint32 // PostgreSQL's own timeline, not Varve's.
	PreviousTimeline uint32
	FullPageWrites   bool
	_                [3]byte
	WALLevel         uint32 // From version 17 on.
	NextXID          uint64 // With the epoch in the high half.
	NextOID          schemas.OID
	NextMulti        uint32
	NextMultiOffset  uint32
	OldestXID        uint32
	OldestXIDDB      schemas.OID
	OldestMulti      uint32
	OldestMultiDB    schemas.OID
	_                [4]byte
	Time             int64
	OldestCommitTS   uint32
	NewestCommitTS   uint32
	OldestActiveXID  uint32
	_                [4]byte
}

// ParseCheckpoint reads the main data of a checkpoint record.
func ParseCheckpoint(data []byte) (Checkpoint, error) {
	var c Checkpoint
	if n, err := binary.Decode(data, binary.LittleEndian, &c); err != nil || n != len(data) {
		return c, schemas.Errorf(schemas.CodeBroken, "a checkpoint of %d bytes is not one of PostgreSQL's", len(data))
	}
	return c, nil
}

// File is pg_control, field for field. A CRC-32C of these fields follows them.
type File struct {
	SystemID       uint64
	FormatVersion  uint32
	CatalogVersion uint32
	State          uint32
	_              [4]byte
	Time           int64
	CheckpointAt   schemas.LSN // The start of the record.
	Checkpoint     Checkpoint
	UnloggedLSN    schemas.LSN
	Recovery       [36]byte // Where archive recovery or a backup must get to; zeros otherwise.

	WALLevel             uint32
	WALLogHints          bool
	_                    [3]byte
	Limits               [5]uint32 // max_connections and the like, which a standby must match.
	TrackCommitTimestamp bool
	_                    [3]byte

	MaxAlign        uint32
	FloatFormat     float64
	PageSize        uint32
	SegmentBlocks   uint32
	WALPageSize     uint32
	WALSegmentSize  uint32
	BuildLimits     [4]uint32 // Name length, index keys, and TOAST and large-object chunk sizes.
	Float8ByValue   bool
	_               [3]byte
	ChecksumVersion uint32 // 0 if pages carry no checksums.
	CharIsSigned    bool   // From version 18 on.
	Nonce           [32]byte
	_               [3]byte
}

// Parse reads pg_control, and refuses a cluster that Varve cannot run.
func Parse(data []byte) (File, error) {
	var f File
	if len(data) < wideSize+crc32.Size {
		return f, schemas.Errorf(schemas.CodeInvalid, "pg_control is cut short at %d bytes: copy the data directory again", len(data))
	}
	n := fieldsSize(binary.LittleEndian.Uint32(data[formatAt:]))
	switch _, err := binary.Decode(widen(data[:n]), binary.LittleEndian, &f); {
	case err != nil:
		return f, err
	case f.Version() == 0:
		return f, schemas.Errorf(schemas.CodeInvalid, "pg_control has format %d and catalog version %d: use a cluster of PostgreSQL %d to %d",
			f.FormatVersion, f.CatalogVersion, releases[0].version, releases[len(releases)-1].version)
	case binary.LittleEndian.Uint32(data[n:]) != crc32.Checksum(data[:n], castagnoli):
		return f, schemas.Errorf(schemas.CodeBroken, "pg_control fails its checksum: copy the data directory again")
	case f.PageSize != schemas.PageSize || f.WALPageSize != schemas.PageSize || f.SegmentBlocks != segmentBlocks ||
		f.MaxAlign != recordAlignment:
		return f, schemas.Errorf(schemas.CodeInvalid, "the cluster has pages of %d bytes, WAL pages of %d, files of %d pages and alignment %d: "+
			"use a 64-bit PostgreSQL built with the defaults", f.PageSize, f.WALPageSize, f.SegmentBlocks, f.MaxAlign)
	case bits.OnesCount32(f.WALSegmentSize) != 1 || f.WALSegmentSize < minSegmentSize || f.WALSegmentSize > maxSegmentSize:
		return f, schemas.Errorf(schemas.CodeBroken, "pg_control gives WAL segments of %d bytes: copy the data directory again", f.WALSegmentSize)
	}
	return f, nil
}

// Encode returns the whole file, checksum and padding included.
func (f *File) Encode() []byte {
	data := narrow(appendStruct(make([]byte, 0, fileSize), f), f.FormatVersion)
	return binary.LittleEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))[:fileSize]
}

// CleanlyStopped reports whether the checkpoint is the last record of the log.
func (f *File) CleanlyStopped() bool { return f.State == stateShutDown }

// Origin describes this cluster's log from start on.
func (f *File) Origin(start schemas.LSN) schemas.LogOrigin {
	return schemas.LogOrigin{Start: start, SystemID: f.SystemID, SegmentSize: f.WALSegmentSize, PGVersion: f.Version()}
}

func appendStruct(dst []byte, fixedSize any) []byte {
	dst, err := binary.Append(dst, binary.LittleEndian, fixedSize)
	if err != nil {
		panic(err) // Only a type without a fixed size fails.
	}
	return dst
}
