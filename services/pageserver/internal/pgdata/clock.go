package pgdata

import (
	"context"
	"errors"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// reading is the value of clockKey, which every partition keeps: the latest stamp of all
// commits so far, or zeros before the first.
//
// Backends stamp a commit before they log it, so stamps are out of order, but their maximum
// only rises. So the key is searched by LSN, and its old versions go as any key's do.
//
//	| stamp, in microseconds from 2000 8 | the end of the record before that commit 8 |
type reading struct {
	stamp  int64
	before schemas.LSN
}

const (
	clockBytes = 16
	// postgresEpoch is the start of the year 2000, in microseconds from 1970.
	postgresEpoch = 946684800 * 1_000_000
)

func (c reading) time() time.Time { return time.UnixMicro(c.stamp + postgresEpoch).UTC() }

func readClock(ctx context.Context, r kv.Reader, lsn schemas.LSN) (reading, error) {
	value, err := r.Get(ctx, nil, clockKey, lsn)
	switch {
	case errors.Is(err, kv.ErrNotFound):
		return reading{}, nil
	case err != nil:
		return reading{}, err
	case len(value) != clockBytes:
		return reading{}, damaged("the time of the last commit at %s has %d bytes", lsn, len(value))
	}
	f := fields{rest: value}
	return reading{stamp: int64(f.uint64()), before: schemas.LSN(f.uint64())}, nil
}

func (o *output) loadClock() reading {
	clock, err := readClock(o.ctx, o.store, o.lsn)
	o.fail(err)
	return clock
}

// advance takes note of a record that has been stored, and follows the one ending at before.
func (c *reading) advance(o *output, rec *wal.Record, before schemas.LSN) {
	if op := rec.Op() &^ xactHasParts; rec.Rmgr != wal.RmgrTransaction || op != xactCommit && op != xactCommitPrepared {
		return
	}
	f := fields{rest: rec.Main}
	if stamp := int64(f.uint64()); stamp > c.stamp {
		*c = reading{stamp, before}
		o.put(clockKey, kv.Image, le.AppendUint64(le.AppendUint64(o.small[:0], uint64(stamp)), uint64(before)))
	}
}

// TimeAt returns the earliest time at which the log had all that it has at lsn: the
// latest stamp of a commit or, before the first, the time of the imported checkpoint.
func TimeAt(ctx context.Context, r kv.Reader, lsn schemas.LSN) (time.Time, error) {
	clock, err := readClock(ctx, r, lsn)
	if err != nil || clock != (reading{}) {
		return clock.time(), err
	}
	file, err := readControl(ctx, r, lsn)
	return time.Unix(file.Checkpoint.Time, 0).UTC(), err
}

// LSNAt returns the end of the last record before the first commit stamped after t, or
// head if there is none. It reads only at LSNs from from to head, and returns no less
// than from: whether t is older than that is for TimeAt to tell.
func LSNAt(ctx context.Context, r kv.Reader, from, head schemas.LSN, t time.Time) (schemas.LSN, error) {
	// Invariant: high is a record's end at or after the answer, and no commit after t
	// ends between from and low.
	low, high := from, head
	for probe := high; low < high; probe = low + (high-low+1)/2 {
		clock, err := readClock(ctx, r, probe)
		switch {
		case err != nil:
			return 0, err
		case clock == (reading{}) || !clock.time().After(t):
			low = probe
		case clock.before >= probe:
			return 0, damaged("the last commit at %s is said to follow %s", probe, clock.before)
		default:
			high = clock.before
		}
	}
	return max(from, high), nil
}
