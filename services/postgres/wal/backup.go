package wal

import "github.com/pgvarve/varve/schemas"

const opBackupEnd = 0x50 // Of RmgrXLOG: | the backup's start 8 |

// EndBefore returns the end of the record before the one at start. It undoes RecordStart.
func EndBefore(start schemas.LSN, segmentSize uint32) schemas.LSN {
	if page := start - start%pageSize; RecordStart(page, segmentSize) == start {
		return page
	}
	return start
}

// EndsBackup reports whether the record marks the end of the backup that began at start.
func (r *Record) EndsBackup(start schemas.LSN) bool {
	return r.Rmgr == RmgrXLOG && r.Op() == opBackupEnd && len(r.Main) == 8 && schemas.LSN(le.Uint64(r.Main)) == start
}

// NamesPrevious reports whether data, which starts at a record's end, goes on with a record
// that follows the one at previous. It also holds if data, or its first page, ends too soon to tell.
func NamesPrevious(data []byte, at, previous schemas.LSN, segmentSize uint32) bool {
	start := RecordStart(at, segmentSize)
	if int(start-at)+recordInfoAt > len(data) || start%pageSize+recordInfoAt > pageSize {
		return true
	}
	return schemas.LSN(le.Uint64(data[start-at+recordPrevAt:])) == previous
}
