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
	xlogEndOfRecovery      = 0x90
	xlogImages             = 0xB0
	xlogOverwritten        = 0xD0 // The decoder has dropped the torn record that it names.
	xlogCheckpointStart    = 0xE0

	standbyLock          = 0x00
	standbyRunningXacts  = 0x10
	standbyInvalidations = 0x20
	heapTruncate         = 0x30
	heap2Rewrite         = 0x00
	heap2NewCommandID    = 0x70
	gistReusePage        = 0x20
	gistAssignLSN        = 0x70
	genericPages         = 0x00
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
		return in.changeParameters(rec)
	case xlogNoOp, xlogSwitch, xlogBackupEnd, xlogRestorePoint, xlogFullPageWrites, xlogEndOfRecovery, xlogOverwritten:
	case xlogImages: // Of no pages, as older servers could log.
	case xlogCheckpointStart:
		if !marksCheckpointStart(rec.Version) {
			return errUnsupported
		}
	default:
		return errUnsupported
	}
	return nil
}

// changeParameters leaves out the settings that matter only to a standby.
//
//	| limits | wal_level 4 | wal_log_hints 1 | track_commit_timestamp 1 |
func (in *Ingest) changeParameters(rec *wal.Record) error {
	f := fields{rest: rec.Main}
	_, level, _, tracksTimes := f.bytes(4*len(control.File{}.Limits)), f.uint32(), f.bool(), f.bool()
	switch {
	case f.short:
		return errMalformed
	case level == walLevelMinimal:
		return errMinimalWAL
	case in.cluster != nil:
		in.cluster.trackTimes(tracksTimes)
	}
	return nil
}

func (in *Ingest) checkpoint(rec *wal.Record) error {
	checkpoint, err := control.ParseCheckpoint(rec.Main)
	if err != nil || in.cluster == nil {
		return err
	}
	in.cluster.counters.merge(checkpoint)
	// Only a shutdown checkpoint is exact: an online one may predate the records before it.
	if rec.Op() == xlogShutdownCheckpoint {
		in.cluster.counters.nextOID, in.cluster.counters.nextXID = checkpoint.NextOID, checkpoint.NextXID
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
	case wal.RmgrGist:
		return op == gistReusePage || op == gistAssignLSN
	case wal.RmgrGeneric:
		return op == genericPages // Of none.
	}
	return false
}
