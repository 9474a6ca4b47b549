package partition

import (
	"context"
	"fmt"
	"sync"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

// line is a timeline with the goroutine that feeds it.
type line struct {
	*timeline.Timeline
	stopFeeding context.CancelFunc // Nil until it has safekeepers. Set under Attachment.mu.
	feeder      sync.WaitGroup
}

// feed has l follow its WAL, unless it does already. A timeline that the catalog has
// no safekeepers for is being made or deleted.
func (a *Attachment) feed(l *line, route schemas.SafekeeperRoute) {
	if l.stopFeeding != nil || len(route.Nodes) == 0 {
		return
	}
	ctx, cancel := context.WithCancel(a.life)
	l.stopFeeding = cancel
	l.feeder.Go(func() {
		if err := a.ingest(ctx, l.Timeline, route); ctx.Err() == nil {
			metrics.IngestFailures.Add(ctx, 1)
			a.log.Error("a timeline has stopped", "timeline", l.ID, "error", err)
		}
	})
}

func (l *line) close() {
	if l.stopFeeding != nil {
		l.stopFeeding()
	}
	l.feeder.Wait()
	l.Close()
}

// ingest returns when ctx ends or the timeline stops.
func (a *Attachment) ingest(ctx context.Context, t *timeline.Timeline, route schemas.SafekeeperRoute) error {
	next := t.LastRecord()
	// It is made at the first WAL, so that an idle timeline fetches no layer.
	var in Ingest
	deliver := func(at schemas.LSN, wal []byte) error {
		return t.Apply(ctx, func() (_ schemas.LSN, err error) {
			if at != next {
				return 0, fmt.Errorf("the safekeepers sent WAL at %s, and %s was next", at, next)
			}
			if in == nil {
				if in, err = a.env.Format.NewIngest(ctx, t.Writer(), a.Share(), t.Origin, at); err != nil {
					return 0, err
				}
			}
			next += schemas.LSN(len(wal))
			metrics.IngestedBytes.Add(ctx, int64(len(wal)))
			return in.Feed(ctx, wal)
		})
	}
	ref, follow := schemas.TimelineRef{Tenant: a.location.Partition.Tenant, Timeline: t.ID}, effort{log: a.log.With("timeline", t.ID)}
	return follow.retry(ctx, "follow the WAL", func() error {
		err := a.env.Follow(ctx, ref, route, next, deliver)
		if stopped := t.Err(); stopped != nil {
			return stopped
		}
		// Whatever the safekeepers refuse now, an operator can put right.
		return schemas.Errorf(schemas.CodeUnavailable, "%w", err)
	})
}
