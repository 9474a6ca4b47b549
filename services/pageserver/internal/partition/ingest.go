package partition

import (
	"context"
	"fmt"
	"sync"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// line is a timeline with the goroutine that feeds it. Attachment.mu guards its functions.
type line struct {
	*timeline.Timeline
	stopFeeding context.CancelFunc // Nil until it has safekeepers.
	leaveRoute  context.CancelFunc // Ends the Follow under way, if there is one.
	feeder      sync.WaitGroup
	inlet       inlet // Used only if its attachment is fed.
}

// feed has l follow its WAL by route, and reports whether that is news. A timeline that the
// catalog has no safekeepers for is being made or deleted. The caller holds mu.
func (a *Attachment) feed(l *line, route schemas.SafekeeperRoute) bool {
	if !supersedes(route, a.routes[l.ID]) || a.life.Err() != nil {
		return false
	}
	a.routes[l.ID] = route
	if l.leaveRoute != nil {
		l.leaveRoute()
	}
	if l.stopFeeding != nil {
		return true
	}
	ctx, cancel := context.WithCancel(a.life)
	l.stopFeeding = cancel
	l.feeder.Go(func() {
		if err := a.ingest(ctx, l); ctx.Err() == nil {
			metrics.IngestFailures.Add(ctx, 1)
			a.log.Error("a timeline has stopped", "timeline", l.ID, "error", err)
		}
	})
	return true
}

func (l *line) close() {
	if l.stopFeeding != nil {
		l.stopFeeding()
	}
	l.feeder.Wait()
	l.Close()
}

// ingest returns when ctx ends or the timeline stops. A change of route does not
// interrupt a delivery, so the next route goes on from the very byte.
func (a *Attachment) ingest(ctx context.Context, l *line) error {
	t := l.Timeline
	next := t.LastRecord()
	// It is made at the first WAL, so that an idle timeline fetches no layer.
	var in Ingest
	label := metrics.OfPartition(a.location.Partition.Index)
	deliver := func(at schemas.LSN, wal []byte) error {
		err := t.Apply(ctx, func() (_ schemas.LSN, err error) {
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
			in.Narrow(a.Share())
			end, err := in.Feed(ctx, wal)
			metrics.ReceivedBytes.Add(ctx, int64(len(wal)), label)
			metrics.DecodedBytes.Add(ctx, int64(max(end, t.LastRecord())-t.LastRecord()), label)
			return end, err
		})
		if f := a.feeding.Load(); f != nil && err == nil {
			f.pass(l, at, wal)
		}
		return err
	}
	from := &next
	if a.fed {
		from, deliver = l.inlet.open(next, deliver)
		defer l.inlet.close()
	}
	for {
		routed, leave := context.WithCancel(ctx)
		a.mu.Lock()
		l.leaveRoute = leave
		a.mu.Unlock()
		err := a.follow(routed, t, from, deliver)
		leave()
		if ctx.Err() != nil || t.Err() != nil {
			return err
		}
	}
}

// follow delivers the WAL from *next on by the present route, until ctx ends or t stops.
func (a *Attachment) follow(ctx context.Context, t *timeline.Timeline, next *schemas.LSN, deliver func(schemas.LSN, []byte) error) error {
	ref := schemas.TimelineRef{Tenant: a.location.Partition.Tenant, Timeline: t.ID}
	lookUp := func(ctx context.Context) (schemas.SafekeeperRoute, error) { return a.lookUpRoute(ctx, ref) }
	askFate := sync.OnceFunc(func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.wantCommit()
	})
	e := effort{log: a.log.With("timeline", t.ID)}
	return e.retry(ctx, "follow the WAL", func() error {
		err := a.env.Follow(ctx, safekeeper.FollowConfig{Timeline: ref, Route: a.route(t.ID), From: *next, Reroute: lookUp}, deliver)
		if stopped := t.Err(); stopped != nil {
			return stopped
		}
		if schemas.CodeOf(err) == schemas.CodeStale {
			askFate() // The WAL has been pruned, so another node must have committed it.
		}
		if ctx.Err() == nil {
			_, _ = lookUp(ctx) // The next try uses whatever it found.
		}
		// Whatever the safekeepers refuse now, a new route or an operator can put right.
		return schemas.Errorf(schemas.CodeUnavailable, "%w", err)
	})
}
