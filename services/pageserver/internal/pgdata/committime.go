package pgdata

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// With track_commit_timestamp on, each XID has an entry: | time 8 | origin 2 |
const (
	timeSize      = 8
	originSize    = 2
	timeEntrySize = timeSize + originSize
	timesPerPage  = schemas.PageSize / timeEntrySize

	commitTimeZeroPage = 0x00 // | page |
	commitTimeTruncate = 0x10 // | first page to keep | oldest XID 4 |
)

func (in *Ingest) commitTime(rec *wal.Record) error {
	switch rec.Op() {
	case commitTimeZeroPage:
		return in.zeroSLRUPage(rec, commitTimes)
	case commitTimeTruncate:
		f := fields{rest: rec.Main}
		page, oldest := f.slruPage(rec.Version), f.uint32()
		if f.short {
			return errMalformed
		}
		if c := in.cluster; c != nil {
			if c.counters.tracksTimes() && precedes(c.counters.oldestTimed, oldest) {
				c.counters.oldestTimed = oldest
			}
			c.slrus[commitTimes].dropBefore(page, timesPerPage)
		}
		return nil
	}
	return errUnsupported
}

func (c *cluster) setCommitTime(xid uint32, time uint64, origin uint16) {
	page, offset := xid/timesPerPage, int(xid%timesPerPage*timeEntrySize)
	c.slrus[commitTimes].patchNumber(page, offset, timeSize, time)
	c.slrus[commitTimes].patchNumber(page, offset+timeSize, originSize, uint64(origin))
}

// trackTimes follows the setting. A server that starts with it off forgets all times.
func (c *cluster) trackTimes(on bool) {
	if !on {
		c.counters.oldestTimed = 0
		c.slrus[commitTimes].dropSegments(func(uint32) bool { return true })
	} else if !c.counters.tracksTimes() {
		c.counters.oldestTimed = uint32(c.counters.nextXID)
		c.slrus[commitTimes].zero(c.counters.oldestTimed / timesPerPage) // The first page is not logged.
	}
}
