package wal

import (
	"hash/crc32"

	"github.com/pgvarve/varve/schemas"
)

// Where the fields of a record header start.
const (
	recordLengthAt   = 0
	recordXIDAt      = 4
	recordPrevAt     = 8
	recordInfoAt     = 16
	recordRmgrAt     = 17
	recordChecksumAt = 20
	recordHeaderSize = 24

	maxRecordSize = 1 << 30 // PostgreSQL cannot read a longer one back.
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// framer finds the records in a stream that is cut at any byte. It keeps only headers
// and a running checksum, so its size does not depend on a record's.
type framer struct {
	segmentSize uint32
	version     schemas.PGVersion
	err         error // The first failure. Nothing is read after it.

	at       schemas.LSN // Of the next byte.
	boundary schemas.LSN // The end of the last whole record.
	page     [longHeaderSize]byte

	// The record being read.
	start  schemas.LSN
	header [recordHeaderSize]byte
	seen   int // Its bytes so far, header included.
	sum    uint32
	end    schemas.LSN // Set once it is checked, while its padding is still to come.
}

func newFramer(start schemas.LSN, segmentSize uint32, version schemas.PGVersion) framer {
	f := framer{segmentSize: segmentSize, version: version, at: start, boundary: start}
	switch {
	case segmentSize < pageSize || segmentSize&(segmentSize-1) != 0:
		f.err = schemas.Errorf(schemas.CodeInvalid, "%d is not a WAL segment size: give a power of two, as pg_control has it", segmentSize)
	case start%alignment != 0 || start < RecordStart(start-start%pageSize, segmentSize) && start%pageSize != 0:
		f.err = schemas.Errorf(schemas.CodeInvalid, "no WAL record can end at %s: start from a record's end", start)
	}
	return f
}

// step consumes the first n bytes of p, which is not empty. They are a piece of the
// record's body if body is set. The record is whole once boundary has moved.
func (f *framer) step(p []byte) (n int, body bool) {
	if f.end != 0 {
		return f.skipPadding(len(p)), false
	}
	offset := int(f.at % pageSize)
	if offset < longHeaderSize {
		if size := headerSize(f.at-schemas.LSN(offset), f.segmentSize); offset < size {
			return f.readPageHeader(p, offset, size), false
		}
	}
	p = p[:min(len(p), pageSize-offset)]
	if body = f.seen >= recordHeaderSize; body {
		n = min(len(p), f.length()-f.seen)
		f.sum = crc32.Update(f.sum, castagnoli, p[:n])
	} else {
		if f.seen == 0 {
			f.start, f.sum = f.at, 0
		}
		n = copy(f.header[f.seen:], p)
	}
	f.seen += n
	f.at += schemas.LSN(n)
	if f.seen >= recordHeaderSize {
		f.checkRecord()
	}
	return n, body
}

func (f *framer) length() int { return int(le.Uint32(f.header[recordLengthAt:])) }

// name is the type that the record's header claims.
func (f *framer) name() string {
	return (&Record{Version: f.version, Rmgr: Rmgr(f.header[recordRmgrAt]), Info: f.header[recordInfoAt]}).Name()
}

func (f *framer) checkRecord() {
	length := f.length()
	if length < recordHeaderSize || length > maxRecordSize {
		f.err = damaged(f.start, "a %s record claims to be %d bytes long", f.name(), length)
		return
	}
	if f.seen < length {
		return
	}
	if crc32.Update(f.sum, castagnoli, f.header[:recordChecksumAt]) != le.Uint32(f.header[recordChecksumAt:]) {
		f.err = damaged(f.start, "a %s record does not match its checksum", f.name())
		return
	}
	f.end = recordEnd(f.at, Rmgr(f.header[recordRmgrAt]), f.header[recordInfoAt], f.segmentSize)
	f.skipPadding(0)
}

// skipPadding holds a record back until the stream reaches its end, so that a boundary
// never names a byte that has not arrived.
func (f *framer) skipPadding(available int) int {
	n := min(available, int(f.end-f.at))
	if f.at += schemas.LSN(n); f.at == f.end {
		f.boundary, f.end, f.seen = f.end, 0, 0
	}
	return n
}

func (f *framer) readPageHeader(p []byte, offset, size int) int {
	n := copy(f.page[offset:size], p)
	f.at += schemas.LSN(n)
	if offset+n == size {
		f.err = f.checkPage(f.at-schemas.LSN(size), size == longHeaderSize)
	}
	return n
}

func (f *framer) checkPage(at schemas.LSN, long bool) error {
	if err := f.checkMagic(at, le.Uint16(f.page[pageMagicAt:])); err != nil {
		return err
	}
	flags, address := le.Uint16(f.page[pageFlagsAt:]), schemas.LSN(le.Uint64(f.page[pageAddressAt:]))
	switch {
	case address != at:
		return damaged(at, "the page there belongs at %s", address)
	case flags&^pageKnownFlags != 0 || (flags&pageLong != 0) != long:
		return damaged(at, "a page has the flags %#04x", flags)
	case long && (le.Uint32(f.page[pageSegmentSizeAt:]) != f.segmentSize || le.Uint32(f.page[pagePageSizeAt:]) != pageSize):
		return damaged(at, "its segments are not %d bytes long, or its pages not %d", f.segmentSize, pageSize)
	}
	if flags&pageOverwrites != 0 {
		f.seen = 0
	}
	if continues := flags&pageContinues != 0; continues != (f.seen > 0) {
		return damaged(at, "a page and the one before it disagree on whether a record spans them")
	}
	// Alignment keeps a record's length within its first page, so it is known here.
	if remaining := int(le.Uint32(f.page[pageRemainingAt:])); f.seen > 0 && remaining != f.length()-f.seen {
		return damaged(at, "a page continues a record by %d bytes, not %d", remaining, f.length()-f.seen)
	}
	return nil
}
