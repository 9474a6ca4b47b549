package pgdata

import (
	"context"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// A partition other than 0 has neither the clock nor the record index, and needs to know
// only how much history it may give up. For that, every partition keeps under tickKey the
// clock's first reading in each second. Older releases stored none, so a missing tick
// says nothing of the time.

const microsPerTick = int64(time.Second / time.Microsecond)

// roughTimeAt is no earlier than TimeAt, and later by a second at most.
func roughTimeAt(ctx context.Context, r kv.Reader, lsn schemas.LSN) (time.Time, error) {
	tick, err := readClock(ctx, r, tickKey, lsn)
	if err != nil || tick != (reading{}) {
		return tick.time().Truncate(time.Second).Add(time.Second), err
	}
	return importTime(ctx, r, lsn)
}

// roughLSNAt is no later than LSNAt.
func roughLSNAt(ctx context.Context, r kv.Reader, from, head schemas.LSN, t time.Time) (schemas.LSN, error) {
	lsn, err := searchClock(ctx, r, tickKey, from, head, t.Truncate(time.Second).Add(-time.Microsecond))
	if err != nil {
		return 0, err
	}
	if tick, err := readClock(ctx, r, tickKey, lsn); err != nil || tick == (reading{}) {
		return from, err
	}
	return lsn, nil
}

// SomeRecordEnd returns the end of a record at or before lsn, or zero, in any partition.
func SomeRecordEnd(ctx context.Context, r kv.Reader, lsn schemas.LSN) (schemas.LSN, error) {
	tick, err := readClock(ctx, r, tickKey, lsn)
	return tick.before, err
}
