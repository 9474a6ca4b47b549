package wal

import (
	"hash/crc32"
	"math"

	"github.com/pgvarve/varve/schemas"
)

// Preamble returns the bytes of origin.Start's segment that come before it. They pose
// as the tail of one long record, so that a reader that starts anywhere in them skips
// to origin.Start.
func Preamble(origin schemas.LogOrigin) []byte {
	size := int(origin.Start % schemas.LSN(origin.SegmentSize))
	segment := origin.Start - schemas.LSN(size)
	preamble := make([]byte, roundUp(schemas.LSN(size), pageSize))
	remaining := 0
	for page := len(preamble) - pageSize; page >= 0; page -= pageSize {
		address := segment + schemas.LSN(page)
		remaining += max(0, min(pageSize, size-page)-headerSize(address, origin.SegmentSize))
		appendPageHeader(preamble[page:page], origin, address, remaining)
	}
	return preamble[:size]
}

// AppendRecord appends the log from origin.Start to the end of one new record, with
// the page headers and padding that it needs. So the record ends at origin.Start plus
// the number of bytes added. It has main data only, and prev is the start of the
// record before it.
func AppendRecord(dst []byte, origin schemas.LogOrigin, prev schemas.LSN, rmgr Rmgr, info uint8, main []byte) []byte {
	record := encodeRecord(prev, rmgr, info, main)
	at := origin.Start
	for rest := record; len(rest) > 0; {
		if at%pageSize == 0 {
			remaining := len(rest)
			if at == origin.Start {
				remaining = 0
			}
			dst = appendPageHeader(dst, origin, at, remaining)
			at = RecordStart(at, origin.SegmentSize)
		}
		n := min(len(rest), pageSize-int(at%pageSize))
		dst, rest = append(dst, rest[:n]...), rest[n:]
		at += schemas.LSN(n)
	}
	return append(dst, make([]byte, recordEnd(at, rmgr, info, origin.SegmentSize)-at)...)
}

// recordEnd returns the End of a record whose last byte comes before at. After a
// switch the rest of the segment is padding, with no page headers.
func recordEnd(at schemas.LSN, rmgr Rmgr, info uint8, segmentSize uint32) schemas.LSN {
	if rmgr == RmgrXLOG && info&opMask == opSwitch {
		return roundUp(at, schemas.LSN(segmentSize))
	}
	return roundUp(at, alignment)
}

func encodeRecord(prev schemas.LSN, rmgr Rmgr, info uint8, main []byte) []byte {
	record := make([]byte, recordHeaderSize)
	switch {
	case len(main) > math.MaxUint8:
		record = le.AppendUint32(append(record, tagMainLong), uint32(len(main)))
	case len(main) > 0:
		record = append(record, tagMainShort, uint8(len(main)))
	}
	record = append(record, main...)
	le.PutUint32(record[recordLengthAt:], uint32(len(record)))
	le.PutUint64(record[recordPrevAt:], uint64(prev))
	record[recordInfoAt], record[recordRmgrAt] = info, uint8(rmgr)
	sum := crc32.Checksum(record[recordHeaderSize:], castagnoli)
	le.PutUint32(record[recordChecksumAt:], crc32.Update(sum, castagnoli, record[:recordChecksumAt]))
	return record
}
