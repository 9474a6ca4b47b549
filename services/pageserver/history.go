package pageserver

import (
	"context"
	"net/http"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/partition"
	"github.com/pgvarve/varve/services/pageserver/internal/pgdata"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/rest"
)

const (
	locateWait = 20 * time.Second       // For ingest to reach a point.
	usageWait  = 500 * time.Millisecond // For ingest to reach the head that is measured.
	leaseWait  = time.Second            // For endpoints to move their leases before a compaction.
)

// stretch is the part of a branch's history that one timeline holds. It is empty if
// garbage collection has passed its end.
type stretch struct {
	*timeline.Timeline
	from, to schemas.LSN
}

// history is a branch's own stretch, and then those of its ancestors.
type history []stretch

func historyOf(a *partition.Attachment, t *timeline.Timeline) (h history, err error) {
	for to := t.LastRecord(); ; {
		h = append(h, stretch{t, t.Cutoff(), to})
		if t.Parent == nil {
			return h, nil
		}
		to = t.Origin.Start
		if t, err = a.Timeline(t.Parent.ID); err != nil {
			return nil, err
		}
	}
}

// oldest returns the LSN and the time from which the history has no gap.
func (h history) oldest(ctx context.Context) (schemas.LSN, time.Time, error) {
	for len(h) > 1 && h[0].from == h[0].Origin.Start && h[1].from <= h[1].to {
		h = h[1:]
	}
	when, err := pgdata.TimeAt(ctx, h[0], h[0].from)
	return h[0].from, when, err
}

// find returns the end of the last record at or before a point.
func (h history) find(ctx context.Context, at schemas.Point) (none client.Position, err error) {
	for i, s := range h {
		lsn, err := s.find(ctx, at)
		if err != nil {
			return none, err
		}
		// At an ancestor's very end, the point is in a gap that its child's GC has left.
		if inGap := i > 0 && lsn >= s.to; inGap && h[i-1].from > s.to {
			break
		}
		if lsn != 0 {
			_, lsn, err = postgresFormat{}.RecordAt(ctx, s.Timeline, min(lsn, s.to))
			return client.Position{Timeline: s.ID, LSN: lsn}, err
		}
	}
	lsn, when, err := h.oldest(ctx)
	if err != nil {
		return none, err
	}
	return none, schemas.Errorf(schemas.CodeInvalid,
		"its history starts at %s, %s: give that or a later point; the tenant's pitr says how much is kept", lsn, schemas.FormatTime(when))
}

// find returns zero for a point before the stretch.
func (s stretch) find(ctx context.Context, at schemas.Point) (schemas.LSN, error) {
	switch {
	case s.from > s.to || at.Time.IsZero() && at.LSN < s.from:
		return 0, nil
	case at.Time.IsZero():
		return at.LSN, nil
	}
	first, err := pgdata.TimeAt(ctx, s, s.from)
	if err != nil || at.Time.Before(first) {
		return 0, err
	}
	return pgdata.LSNAt(ctx, s, s.from, s.to, at.Time)
}

func (s *server) locate(r *http.Request, request client.LocateRequest) (none client.Position, err error) {
	a, t, err := s.timelineToRead(r)
	if err != nil {
		return none, err
	}
	if index := a.Share().Index; index != 0 {
		return none, schemas.Errorf(schemas.CodeInvalid, "partition %d lists neither records nor commits: ask partition 0 to find a point", index)
	}
	at, needed := request.At, request.Head
	if at.Time.IsZero() {
		// When the log ends at a page's edge, PostgreSQL's insert position is past the next page's header.
		if at.LSN > wal.RecordStart(request.Head, t.Origin.SegmentSize) {
			return none, schemas.Errorf(schemas.CodeInvalid, "that is past its head, %s: give an earlier LSN, or none for the head", request.Head)
		}
		at.LSN = min(at.LSN, request.Head)
		needed = at.LSN
	}
	if err := t.Wait(r.Context(), needed, locateWait); err != nil && !passed(r.Context(), t, at) {
		return none, err
	}
	h, err := historyOf(a, t)
	if err != nil {
		return none, err
	}
	return h.find(r.Context(), at)
}

// passed reports whether t has a commit after the point, and so needs no more WAL to find
// it. That lets a timeline whose ingest has stopped be branched from before the fault.
func passed(ctx context.Context, t *timeline.Timeline, at schemas.Point) bool {
	latest, err := pgdata.TimeAt(ctx, t, t.LastRecord())
	return err == nil && !at.Time.IsZero() && latest.After(at.Time)
}

func (s *server) usage(r *http.Request, head schemas.LSN) (usage client.Usage, err error) {
	ctx := r.Context()
	a, t, err := s.timelineToRead(r)
	if err != nil {
		return usage, err
	}
	_ = t.Wait(ctx, head, usageWait) // A slightly older size is better than none.
	h, err := historyOf(a, t)
	if err != nil {
		return usage, err
	}
	if usage.OldestLSN, usage.OldestTime, err = h.oldest(ctx); err != nil {
		return usage, err
	}
	usage.StoredSize, usage.PartitionSize = a.StoredSize(t.ID)
	usage.LogicalSize, err = pgdata.LogicalSize(ctx, t, t.LastRecord())
	return usage, err
}

func (s *server) layers(r *http.Request, _ rest.None) (schemas.LayerMap, error) {
	a, t, err := s.timelineToRead(r)
	if err != nil {
		return schemas.LayerMap{}, err
	}
	return a.LayerMap(t), nil
}

func (s *server) timelineToRead(r *http.Request) (*partition.Attachment, *timeline.Timeline, error) {
	ref, err := rest.PartitionOf(r)
	if err != nil {
		return nil, nil, err
	}
	line, err := rest.TimelineOf(r)
	if err != nil {
		return nil, nil, err
	}
	a, err := s.partitions.ForReads(ref)
	if err != nil {
		return nil, nil, err
	}
	t, err := a.TimelineForReads(r.Context(), line.Timeline)
	return a, t, err
}
