package pgdata

import (
	"fmt"

	"github.com/pgvarve/varve/schemas"
)

// This file has all that ingest and snapshots do by PostgreSQL's version. What is stored
// is the same for each.

// slruPage reads the number of an SLRU's page, which 17 widened. In those that are
// stored it still fits 32 bits.
func (f *fields) slruPage(version schemas.PGVersion) uint32 {
	page := f.uint32()
	if version >= 17 && f.uint32() != 0 {
		f.short = true
	}
	return page
}

// droppedStatSize is that of an entry of statistics that a transaction drops. 18 widened
// the object's id.
func droppedStatSize(version schemas.PGVersion) int {
	if version >= 18 {
		return 16
	}
	return 12
}

// marksCheckpointStart reports whether an online checkpoint begins with a record of its own.
func marksCheckpointStart(version schemas.PGVersion) bool { return version >= 17 }

// twoPhaseName returns the name of a prepared transaction's file. From 17 on it has the
// XID's epoch too, which is that of nextXID or the one before.
func twoPhaseName(version schemas.PGVersion, xid uint32, nextXID uint64) string {
	if version >= 17 {
		return fmt.Sprintf("%016X", nextXID-uint64(uint32(nextXID)-xid))
	}
	return fmt.Sprintf("%08X", xid)
}

// parseTwoPhaseName returns the XID in a name of either form.
func parseTwoPhaseName(name string) (xid uint32, ok bool) {
	const digits = 8
	if len(name) == 2*digits {
		if _, ok := parseNumber(name[:digits], 16); !ok {
			return 0, false
		}
		name = name[digits:]
	}
	return parseNumber(name, 16)
}
