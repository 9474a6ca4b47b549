package pgdata

import (
	"context"
	"errors"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// reading is the value of clockKey, which partition 0 keeps: the latest stamp of all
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

func readClock(ctx context.Context, r kv.Reader, key schemas.Key, lsn schemas.LSN) (reading, error) {
	value, err := r.Get(ctx, nil, key, lsn)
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

// clock is what ingest last stored under clockKey and tickKey.
type clock struct {
	last *reading // Nil outside partition 0.
	tick reading
}

func (o *output) loadClock(exact bool) (c clock) {
	load := func(key schemas.Key) reading {
		value, err := readClock(o.ctx, o.store, key, o.lsn)
		o.fail(err)
		return value
	}
	if c.tick = load(tickKey); exact {
		c.last = new(load(clockKey))
	}
	return c
}

// advance takes note of a record that has been stored, and follows the one ending at before.
func (c *clock) advance(o *output, rec *wal.Record, before schemas.LSN) {
	if op := rec.Op() &^ xactHasParts; rec.Rmgr != wal.RmgrTransaction || op != xactCommit && op != xactCommitPrepared {
		return
	}
	f := fields{rest: rec.Main}
	now := reading{int64(f.uint64()), before}
	if c.last != nil && now.stamp > c.last.stamp {
		*c.last = now
		now.put(o, clockKey)
	}
	if now.stamp/microsPerTick > c.tick.stamp/microsPerTick {
		c.tick = now
		now.put(o, tickKey)
	}
}

func (c reading) put(o *output, key schemas.Key) {
	o.put(key, kv.Image, le.AppendUint64(le.AppendUint64(o.small[:0], uint64(c.stamp)), uint64(c.before)))
}

// TimeAt returns the earliest time at which the log had all that it has at lsn: the
// latest stamp of a commit or, before the first, the time of the imported checkpoint.
func TimeAt(ctx context.Context, r kv.Reader, lsn schemas.LSN) (time.Time, error) {
	clock, err := readClock(ctx, r, clockKey, lsn)
	if errors.Is(err, kv.ErrForeign) {
		return roughTimeAt(ctx, r, lsn)
	}
	if err != nil || clock != (reading{}) {
		return clock.time(), err
	}
	return importTime(ctx, r, lsn)
}

func importTime(ctx context.Context, r kv.Reader, lsn schemas.LSN) (time.Time, error) {
	file, err := readControl(ctx, r, lsn)
	return time.Unix(file.Checkpoint.Time, 0).UTC(), err
}

// LSNAt returns the end of the last record before the first commit stamped after t, or
// head if there is none. It reads only at LSNs from from to head, and returns no less
// than from: whether t is older than that is for TimeAt to tell.
func LSNAt(ctx context.Context, r kv.Reader, from, head schemas.LSN, t time.Time) (schemas.LSN, error) {
	lsn, err := searchClock(ctx, r, clockKey, from, head, t)
	if errors.Is(err, kv.ErrForeign) {
		return roughLSNAt(ctx, r, from, head, t)
	}
	return lsn, err
}

func searchClock(ctx context.Context, r kv.Reader, key schemas.Key, from, head schemas.LSN, t time.Time) (schemas.LSN, error) {
	// Invariant: high is a record's end at or after the answer, and no commit after t
	// ends between from and low.
	low, high := from, head
	for probe := high; low < high; probe = low + (high-low+1)/2 {
		clock, err := readClock(ctx, r, key, probe)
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
