package pgdata

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/control"
)

const (
	firstNormalXID = 3
	// nextXID moves in steps, so that few transactions write it. A step divides a page
	// of the commit log, so it never skips the XID that makes PostgreSQL zero a page.
	xidStep = 1024
)

// counters are the fields of a checkpoint that WAL moves. They are stored in this order.
type counters struct {
	nextXID       uint64 // With its epoch. Above every XID in the log.
	nextOID       schemas.OID
	nextMulti     uint32
	nextMember    uint32
	oldestXID     uint32
	oldestXIDDB   schemas.OID
	oldestMulti   uint32
	oldestMultiDB schemas.OID
	oldestTimed   uint32 // The first XID that may have a commit time; 0 if they are not tracked.
}

func countersOf(c control.Checkpoint) counters {
	return counters{c.NextXID, c.NextOID, c.NextMulti, c.NextMultiOffset, c.OldestXID, c.OldestXIDDB, c.OldestMulti, c.OldestMultiDB, c.OldestCommitTS}
}

func (c counters) copyTo(to *control.Checkpoint) {
	to.NextXID, to.NextOID = c.nextXID, c.nextOID
	to.NextMulti, to.NextMultiOffset = c.nextMulti, c.nextMember
	to.OldestXID, to.OldestXIDDB = c.oldestXID, c.oldestXIDDB
	to.OldestMulti, to.OldestMultiDB = c.oldestMulti, c.oldestMultiDB
	to.OldestCommitTS, to.NewestCommitTS = 0, 0
	if c.tracksTimes() {
		// An XID that never committed has no time, so a bound that is too high does no harm.
		to.OldestCommitTS, to.NewestCommitTS = c.oldestTimed, uint32(c.nextXID)
	}
}

func (c counters) tracksTimes() bool { return c.oldestTimed != 0 }

func (c counters) append(dst []byte) []byte {
	dst = le.AppendUint64(dst, c.nextXID)
	for _, n := range [...]uint32{
		uint32(c.nextOID), c.nextMulti, c.nextMember, c.oldestXID, uint32(c.oldestXIDDB), c.oldestMulti, uint32(c.oldestMultiDB),
		c.oldestTimed,
	} {
		dst = le.AppendUint32(dst, n)
	}
	return dst
}

func readCounters(ctx context.Context, r kv.Reader, lsn schemas.LSN) (counters, error) {
	value, err := getExisting(ctx, r, nil, countersKey, lsn)
	if err != nil {
		return counters{}, err
	}
	f := fields{rest: value}
	c := counters{f.uint64(), f.oid(), f.uint32(), f.uint32(), f.uint32(), f.oid(), f.uint32(), f.oid(), f.uint32()}
	if f.short {
		return c, damaged("the counters at %s are cut short", lsn)
	}
	return c, nil
}

// precedes compares two numbers that wrap around at 2^32.
func precedes(a, b uint32) bool { return int32(a-b) < 0 }

// useXID makes sure that xid is never given out again.
func (c *counters) useXID(xid uint32) {
	if xid < firstNormalXID || precedes(xid, uint32(c.nextXID)) {
		return
	}
	full := c.nextXID + uint64(xid-uint32(c.nextXID))
	c.nextXID = full - full%xidStep + xidStep
	if c.tracksTimes() {
		c.nextXID = full + 1 // A step would skip pages of times, which then never get logged.
	}
	if uint32(c.nextXID) < firstNormalXID {
		c.nextXID += firstNormalXID
	}
}

// useMultis moves the multixact counters forward only: their records come out of order.
func (c *counters) useMultis(nextMulti, nextMember uint32) {
	if precedes(c.nextMulti, nextMulti) {
		c.nextMulti = nextMulti
	}
	if precedes(c.nextMember, nextMember) {
		c.nextMember = nextMember
	}
}

func (c *counters) advanceOldestXID(xid uint32, db schemas.OID) {
	if precedes(c.oldestXID, xid) {
		c.oldestXID, c.oldestXIDDB = xid, db
	}
}

func (c *counters) advanceOldestMulti(multi uint32, db schemas.OID) {
	if precedes(c.oldestMulti, multi) {
		c.oldestMulti, c.oldestMultiDB = multi, db
	}
}

// merge takes in a checkpoint, which may be older than the records just before it.
func (c *counters) merge(from control.Checkpoint) {
	c.nextXID = max(c.nextXID, from.NextXID)
	c.useMultis(from.NextMulti, from.NextMultiOffset)
	c.advanceOldestXID(from.OldestXID, from.OldestXIDDB)
	c.advanceOldestMulti(from.OldestMulti, from.OldestMultiDB)
}
