// Package wal reads and lays out PostgreSQL's write-ahead log. It does no I/O.
//
// The log is a run of 8 KiB pages, grouped into segments. Records start on 8-byte
// boundaries and flow around the header of each page. Numbers are little-endian, as
// on every platform that Varve runs on.
//
//	page header:    | magic 2 | flags 2 | timeline 4 | address 8 | remaining 4 | pad 4 |
//	segment's first:| the above | system id 8 | segment size 4 | page size 4 |
//	record header:  | length 4 | xid 4 | previous 8 | info 1 | rmgr 1 | pad 2 | CRC-32C 4 |
//
// A record's checksum covers its body first, and then its header up to the checksum.
package wal

import (
	"encoding/binary"
	"fmt"

	"github.com/pgvarve/varve/schemas"
)

const (
	pageSize        = schemas.PageSize
	shortHeaderSize = 24
	longHeaderSize  = 40
	alignment       = 8

	// pgTimeline is PostgreSQL's own timeline id. No endpoint is ever promoted, so
	// it never changes.
	pgTimeline = 1
)

// Where the fields of a page header start.
const (
	pageMagicAt       = 0
	pageFlagsAt       = 2
	pageTimelineAt    = 4
	pageAddressAt     = 8
	pageRemainingAt   = 16
	pageSystemAt      = 24
	pageSegmentSizeAt = 32
	pagePageSizeAt    = 36
)

// The flags of a page header.
const (
	pageContinues  = 1 << iota // It starts with the rest of a record.
	pageLong                   // It is a segment's first.
	pageRemovable              // Its images are not needed by a base backup.
	pageOverwrites             // It replaces the rest of a record that a crash lost.

	pageKnownFlags = pageContinues | pageLong | pageRemovable | pageOverwrites
)

var le = binary.LittleEndian

// headerSize returns the size of the header of the page that starts at page.
func headerSize(page schemas.LSN, segmentSize uint32) int {
	if page%schemas.LSN(segmentSize) == 0 {
		return longHeaderSize
	}
	return shortHeaderSize
}

func roundUp(lsn, unit schemas.LSN) schemas.LSN { return (lsn + unit - 1) / unit * unit }

// RecordStart returns where the record after end starts: at end itself, unless a page
// header is there.
func RecordStart(end schemas.LSN, segmentSize uint32) schemas.LSN {
	if end%pageSize != 0 {
		return end
	}
	return end + schemas.LSN(headerSize(end, segmentSize))
}

// SegmentName returns the name, in pg_wal, of the file that holds the byte at lsn.
func SegmentName(lsn schemas.LSN, segmentSize uint32) string {
	return fmt.Sprintf("%08X%08X%08X", pgTimeline, uint32(lsn>>32), uint32(lsn)/segmentSize)
}

// appendPageHeader appends the header of the page at address, which starts with the
// last remaining bytes of a record.
func appendPageHeader(dst []byte, origin schemas.LogOrigin, address schemas.LSN, remaining int) []byte {
	var header [longHeaderSize]byte
	size := headerSize(address, origin.SegmentSize)
	var flags uint16
	if size == longHeaderSize {
		flags |= pageLong
	}
	if remaining > 0 {
		flags |= pageContinues
	}
	le.PutUint16(header[pageMagicAt:], magicOf(origin.PGVersion))
	le.PutUint16(header[pageFlagsAt:], flags)
	le.PutUint32(header[pageTimelineAt:], pgTimeline)
	le.PutUint64(header[pageAddressAt:], uint64(address))
	le.PutUint32(header[pageRemainingAt:], uint32(remaining))
	le.PutUint64(header[pageSystemAt:], origin.SystemID)
	le.PutUint32(header[pageSegmentSizeAt:], origin.SegmentSize)
	le.PutUint32(header[pagePageSizeAt:], pageSize)
	return append(dst, header[:size]...)
}

func damaged(at schemas.LSN, format string, args ...any) error {
	return schemas.Errorf(schemas.CodeBroken, "the WAL at %s is damaged: %s; read it from another copy", at, fmt.Sprintf(format, args...))
}
