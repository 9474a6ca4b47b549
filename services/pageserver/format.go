package pageserver

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/partition"
	"github.com/pgvarve/varve/services/pageserver/internal/pgdata"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

// postgresFormat is the partition.Format of a PostgreSQL cluster.
type postgresFormat struct{}

func (postgresFormat) Rebuild(dst []byte, key schemas.Key, versions []kv.Version) ([]byte, error) {
	return pgdata.Rebuild(dst, key, versions)
}

func (postgresFormat) Keeps(share kv.Share, key schemas.Key) bool { return pgdata.Keeps(share, key) }

func (postgresFormat) Import(ctx context.Context, tar io.Reader, share kv.Share, put func(schemas.Key, []byte) error) (schemas.LogOrigin, error) {
	return pgdata.Import(ctx, tar, share, put)
}

func (postgresFormat) NewIngest(ctx context.Context, w kv.Writer, share kv.Share, origin schemas.LogOrigin, from schemas.LSN) (partition.Ingest, error) {
	return pgdata.NewIngest(ctx, w, share, origin, from)
}

func (postgresFormat) RecordAt(ctx context.Context, t *timeline.Timeline, at schemas.LSN) (start, end schemas.LSN, err error) {
	if t.Parent != nil && at == t.Origin.Start {
		return t.Parent.LastRecord, at, nil
	}
	start, end, err = pgdata.RecordAt(ctx, t, t.LastRecord(), at)
	if errors.Is(err, kv.ErrForeign) {
		end, err = someRecordEnd(ctx, t, at)
		return 0, end, err
	}
	if t.Parent != nil && (err == nil && end <= t.Origin.Start || errors.Is(err, pgdata.ErrNoRecord) && at > t.Origin.Start && t.Cutoff() == t.Origin.Start) {
		// A child's list of records may lack the last few before its branch point, and
		// its parent may have collected all earlier ones.
		return t.Parent.LastRecord, t.Origin.Start, nil
	}
	return start, end, err
}

// someRecordEnd does without the list of records, which only partition 0 keeps.
func someRecordEnd(ctx context.Context, t *timeline.Timeline, at schemas.LSN) (schemas.LSN, error) {
	end, err := pgdata.SomeRecordEnd(ctx, t, at)
	files, _ := t.Files()
	for _, file := range files {
		if last := file.Info().Name.Last(); last <= at {
			end = max(end, last)
		}
	}
	return end, err
}

func (postgresFormat) Keyspace(ctx context.Context, r kv.Reader, share kv.Share, lsn, oldest schemas.LSN) (kv.Keyspace, error) {
	return pgdata.Keyspace(ctx, r, share, lsn, oldest)
}

func (postgresFormat) LSNAt(ctx context.Context, r kv.Reader, from, head schemas.LSN, at time.Time) (schemas.LSN, error) {
	return pgdata.LSNAt(ctx, r, from, head, at)
}

func (postgresFormat) TimeAt(ctx context.Context, r kv.Reader, lsn schemas.LSN) (time.Time, error) {
	return pgdata.TimeAt(ctx, r, lsn)
}
