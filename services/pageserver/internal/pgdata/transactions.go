package pgdata

import (
	"cmp"

	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	xactCommit         = 0x00
	xactPrepare        = 0x10
	xactAbort          = 0x20
	xactCommitPrepared = 0x30
	xactAbortPrepared  = 0x40
	xactAssignment     = 0x50
	xactInvalidations  = 0x60
	xactHasParts       = 0x80

	clogZeroPage = 0x00
	clogTruncate = 0x10

	statusCommitted = 1
	statusAborted   = 2
	statusMask      = 3
	statusBits      = 2
	xidsPerByte     = 8 / statusBits
)

// The optional parts of a commit or abort record.
const (
	hasDatabase      = 1 << 0
	hasSubxacts      = 1 << 1
	hasDrops         = 1 << 2
	hasInvalidations = 1 << 3
	hasPreparedXID   = 1 << 4
	hasOrigin        = 1 << 5
	hasPreparedName  = 1 << 7
	hasDroppedStats  = 1 << 8

	xidSize             = 4
	invalidationSize    = 16
	preparedDetailsSize = 44
)

// outcome is a commit or abort record, whose parts come in this order:
//
//	| time 8 | which parts 4 | database 8 | subxacts | drops | statistics | invalidations |
//	| prepared XID 4 | its name | the origin's LSN 8 | the origin's time 8 |
type outcome struct {
	xid      uint32
	time     uint64
	origin   uint16 // Whose progress it advances, if any.
	remote   uint64
	prepared bool
	subxacts fields
	drops    fields // Relations whose files go.
}

func parseOutcome(rec *wal.Record) (outcome, error) {
	o, f := outcome{xid: rec.XID}, fields{rest: rec.Main}
	o.time = f.uint64()
	var parts uint32
	if rec.Op()&xactHasParts != 0 {
		parts = f.uint32()
	}
	if parts&hasDatabase != 0 {
		f.database()
	}
	if parts&hasSubxacts != 0 {
		o.subxacts = f.array(xidSize)
	}
	if parts&hasDrops != 0 {
		o.drops = f.array(relationSize)
	}
	if parts&hasDroppedStats != 0 {
		f.array(droppedStatSize(rec.Version))
	}
	if parts&hasInvalidations != 0 {
		f.array(invalidationSize)
	}
	if parts&hasPreparedXID != 0 {
		o.xid, o.prepared = f.uint32(), true
	}
	if parts&hasPreparedName != 0 {
		f.skipString()
	}
	if parts&hasOrigin != 0 {
		o.origin, o.remote = rec.Origin, f.uint64()
		o.time = cmp.Or(f.uint64(), o.time) // As the server itself does, when the origin gives none.
	}
	if f.short || o.xid < firstNormalXID {
		return o, errMalformed
	}
	return o, nil
}

func (in *Ingest) transaction(rec *wal.Record) error {
	switch rec.Op() &^ xactHasParts {
	case xactCommit, xactCommitPrepared:
		return in.finish(rec, statusCommitted)
	case xactAbort, xactAbortPrepared:
		return in.finish(rec, statusAborted)
	case xactPrepare:
		return in.prepare(rec)
	case xactAssignment, xactInvalidations:
		return nil
	}
	return errUnsupported
}

func (in *Ingest) finish(rec *wal.Record, status byte) error {
	o, err := parseOutcome(rec)
	if err != nil {
		return err
	}
	if c := in.cluster; c != nil {
		c.setOutcome(o.xid, status, o.time, rec.Origin)
		for o.subxacts.more() {
			c.setOutcome(o.subxacts.uint32(), status, o.time, rec.Origin)
		}
		c.slrus[commitLog].flush()
		c.slrus[commitTimes].flush()
		if o.prepared {
			c.prepared.remove(&in.out, uint64(o.xid))
		}
	}
	in.advanceOrigin(o.origin, o.remote, false)
	for o.drops.more() {
		in.dropRelation(o.drops.relation())
	}
	return nil
}

func (c *cluster) setOutcome(xid uint32, status byte, time uint64, origin uint16) {
	c.counters.useXID(xid)
	shift := xid % xidsPerByte * statusBits
	c.slrus[commitLog].patch(xid/xidsPerPage, int(xid%xidsPerPage/xidsPerByte), statusMask<<shift, status<<shift)
	if status == statusCommitted && c.counters.tracksTimes() {
		c.setCommitTime(xid, time, origin)
	}
}

// prepare keeps the record's data, which is the transaction's file in pg_twophase.
//
//	| magic 4 | length 4 | XID 4 | database, time, owner and counts 44 | the origin's LSN 8 | ...
func (in *Ingest) prepare(rec *wal.Record) error {
	f := fields{rest: rec.Main}
	_, _, xid, _, remote := f.uint32(), f.uint32(), f.uint32(), f.bytes(preparedDetailsSize), f.uint64()
	if f.short {
		return errMalformed
	}
	in.advanceOrigin(rec.Origin, remote, false)
	if in.cluster != nil {
		in.out.put(twoPhaseKey(xid), kv.Image, rec.Main)
		in.cluster.prepared.set(&in.out, uint64(xid), 0)
	}
	return nil
}

func (in *Ingest) commitLog(rec *wal.Record) error {
	switch rec.Op() {
	case clogZeroPage:
		return in.zeroSLRUPage(rec, commitLog)
	case clogTruncate:
		f := fields{rest: rec.Main}
		page, oldest, db := f.slruPage(rec.Version), f.uint32(), f.oid()
		if f.short {
			return errMalformed
		}
		if c := in.cluster; c != nil {
			c.counters.advanceOldestXID(oldest, db)
			c.slrus[commitLog].dropBefore(page, xidsPerPage)
		}
		return nil
	}
	return errUnsupported
}
