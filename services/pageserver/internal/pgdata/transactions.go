package pgdata

import (
	"errors"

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
	hasDroppedStats  = 1 << 8

	xidSize          = 4
	droppedStatSize  = 12
	invalidationSize = 16
)

var errOrigin = errors.New("it advances a replication origin, whose progress this release of Varve would lose; branch from an LSN before it")

// outcome is a commit or abort record, whose parts come in this order:
//
//	| time 8 | which parts 4 | database 8 | subxacts | drops | statistics | invalidations | prepared XID 4 | ...
type outcome struct {
	xid      uint32
	prepared bool
	subxacts fields
	drops    fields // Relations whose files go.
}

func parseOutcome(rec *wal.Record) (outcome, error) {
	o, f := outcome{xid: rec.XID}, fields{rest: rec.Main}
	f.uint64()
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
		f.array(droppedStatSize)
	}
	if parts&hasInvalidations != 0 {
		f.array(invalidationSize)
	}
	if parts&hasPreparedXID != 0 {
		o.xid, o.prepared = f.uint32(), true
	}
	if f.short || o.xid < firstNormalXID {
		return o, errMalformed
	}
	if parts&hasOrigin != 0 {
		return o, errOrigin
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
		c.setStatus(o.xid, status)
		for o.subxacts.more() {
			c.setStatus(o.subxacts.uint32(), status)
		}
		c.slrus[commitLog].flush()
		if o.prepared {
			c.prepared.remove(&in.out, uint64(o.xid))
		}
	}
	for o.drops.more() {
		in.dropRelation(o.drops.relation())
	}
	return nil
}

func (c *cluster) setStatus(xid uint32, status byte) {
	c.counters.useXID(xid)
	shift := xid % xidsPerByte * statusBits
	c.slrus[commitLog].patch(xid/xidsPerPage, int(xid%xidsPerPage/xidsPerByte), statusMask<<shift, status<<shift)
}

// prepare keeps the record's data, which is the transaction's file in pg_twophase.
//
//	| magic 4 | length 4 | XID 4 | ...
func (in *Ingest) prepare(rec *wal.Record) error {
	f := fields{rest: rec.Main}
	_, _, xid := f.uint32(), f.uint32(), f.uint32()
	if f.short {
		return errMalformed
	}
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
		page, oldest, db := f.uint32(), f.uint32(), f.oid()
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
