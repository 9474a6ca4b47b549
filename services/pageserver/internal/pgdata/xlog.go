package pgdata

import (
	"errors"

	"github.com/pgvarve/varve/services/postgres/control"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	xlogShutdownCheckpoint = 0x00
	xlogOnlineCheckpoint   = 0x10
	xlogNoOp               = 0x20
	xlogNextOID            = 0x30
	xlogSwitch             = 0x40
	xlogBackupEnd          = 0x50
	xlogParameterChange    = 0x60
	xlogRestorePoint       = 0x70
	xlogFullPageWrites     = 0x80

	standbyLock          = 0x00
	standbyRunningXacts  = 0x10
	standbyInvalidations = 0x20
	heapTruncate         = 0x30
	heap2Rewrite         = 0x00
	heap2NewCommandID    = 0x70
	btreeReusePage       = 0xD0
	logicalMessage       = 0x00

	walLevelMinimal = 0
)

var errMinimalWAL = errors.New("wal_level is minimal, so the log lacks some writes; branch from an LSN before it")

func (in *Ingest) xlog(rec *wal.Record) error {
	f := fields{rest: rec.Main}
	switch rec.Op() {
	case xlogShutdownCheckpoint, xlogOnlineCheckpoint:
		return in.checkpoint(rec)
	case xlogNextOID:
		next := f.oid()
		if f.short {
			return errMalformed
		}
		if in.cluster != nil {
			in.cluster.counters.nextOID = next
		}
	case xlogParameterChange:
		// The other settings matter only to a standby.
		f.bytes(4 * len(control.File{}.Limits))
		if level := f.uint32(); f.short {
			return errMalformed
		} else if level == walLevelMinimal {
			return errMinimalWAL
		}
	case xlogNoOp, xlogSwitch, xlogBackupEnd, xlogRestorePoint, xlogFullPageWrites:
	default:
		return errUnsupported
	}
	return nil
}

func (in *Ingest) checkpoint(rec *wal.Record) error {
	checkpoint, err := control.ParseCheckpoint(rec.Main)
	if err != nil || in.cluster == nil {
		return err
	}
	in.cluster.counters.merge(checkpoint)
	// OIDs wrap with no order, and an online checkpoint's may predate a NEXTOID record.
	if rec.Op() == xlogShutdownCheckpoint {
		in.cluster.counters.nextOID = checkpoint.NextOID
	}
	return nil
}

// changesNothing reports a record that only a hot standby or logical decoding reads.
func changesNothing(rec *wal.Record) bool {
	switch op := rec.Op(); rec.Rmgr {
	case wal.RmgrStandby:
		return op == standbyLock || op == standbyRunningXacts || op == standbyInvalidations
	case wal.RmgrHeap:
		return op == heapTruncate
	case wal.RmgrHeap2:
		return op == heap2Rewrite || op == heap2NewCommandID
	case wal.RmgrBtree:
		return op == btreeReusePage
	case wal.RmgrLogicalMessage:
		return op == logicalMessage
	}
	return false
}
