package client

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
)

const (
	firstReroutePause = 100 * time.Millisecond
	lastReroutePause  = 10 * time.Second
	rerouteTimeout    = 5 * time.Second
)

// watched is what a follower knows of a member. All but node changes under follower.mu.
type watched struct {
	node              schemas.Node
	protocol.Progress       // Zero while it is out of reach.
	failure           error // Why it is.
	failures          int   // Streams in a row that have failed.
	shunned           time.Time
}

// watchRoutes watches the members of one route after another.
func (f *follower) watchRoutes(ctx context.Context) {
	for route := f.config.Route; ctx.Err() == nil; {
		members := map[schemas.NodeID]*watched{}
		for _, node := range route.Nodes {
			members[node.ID] = &watched{node: node}
		}
		f.mu.Lock()
		old := f.members
		f.route, f.members = route, members
		for _, m := range old { // So a stream from one of them is left as soon as another has reported.
			m.Progress = protocol.Progress{}
		}
		f.mu.Unlock()

		watching, stop := context.WithCancel(ctx)
		var watchers sync.WaitGroup
		for _, m := range members {
			watchers.Go(func() { redial(watching, f.config.Timeline, m.node.ID, func() error { return f.watch(watching, m) }) })
		}
		route = f.awaitRoute(ctx, route)
		stop()
		watchers.Wait()
	}
}

func (f *follower) watch(ctx context.Context, m *watched) error {
	open := protocol.Open{Purpose: protocol.Watch, Timeline: f.config.Timeline, From: f.config.From}
	err := f.receive(ctx, m.node, open, protocol.WatchHeartbeat, func(frames *wire.Reader) error {
		progress, err := protocol.ReadProgress(frames)
		if err == nil {
			f.note(m, progress, nil)
		}
		return err
	})
	if ctx.Err() == nil {
		f.note(m, protocol.Progress{}, err)
	}
	return err
}

// note records a member's report or its failure, and ends the follower if no member can ever serve it.
func (f *follower) note(from *watched, progress protocol.Progress, failure error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	from.Progress, from.failure = progress, failure
	refused, pruned := 0, 0
	for _, m := range f.members {
		if code := schemas.CodeOf(m.failure); code == schemas.CodeInvalid || code == schemas.CodeUnauthorized {
			refused++
		} else if m.Oldest > f.next {
			pruned++
		}
	}
	switch {
	case refused == len(f.members):
		f.fail(failure)
	case pruned == len(f.members):
		f.fail(schemas.Errorf(schemas.CodeStale, "the safekeepers have pruned timeline %s up to %s, so they have no WAL at %s: start from the last committed txn", f.config.Timeline, progress.Oldest, f.next))
	case f.adrift():
		nudge(f.doubts)
	}
	nudge(f.news)
}

// adrift reports whether the route may be old. Commits need a majority, so with half of
// the members lost they may be going on elsewhere. The caller holds mu.
func (f *follower) adrift() bool {
	lost := 0
	for _, m := range f.members {
		if m.Generation > f.route.Generation || schemas.CodeOf(m.failure) == schemas.CodeNotFound {
			return true
		}
		if m.failure != nil || m.Oldest > f.next {
			lost++
		}
	}
	return 2*lost >= len(f.members)
}

// awaitRoute returns a route that differs from present, or present once ctx has ended.
func (f *follower) awaitRoute(ctx context.Context, present schemas.SafekeeperRoute) schemas.SafekeeperRoute {
	if f.config.Reroute == nil {
		<-ctx.Done()
	}
	for pause := firstReroutePause; ctx.Err() == nil; {
		f.mu.Lock()
		adrift := f.adrift()
		f.mu.Unlock()
		if !adrift {
			pause = firstReroutePause
			select {
			case <-f.doubts:
			case <-ctx.Done():
			}
			continue
		}
		route, err := f.fetchRoute(ctx)
		if err == nil && (route.Generation > present.Generation || route.Generation == present.Generation && !slices.Equal(route.Nodes, present.Nodes)) {
			return route
		}
		if err != nil && pause == firstReroutePause && ctx.Err() == nil {
			slog.Info("Cannot learn where a timeline's safekeepers are", "timeline", f.config.Timeline, "error", err)
		}
		sleep(ctx, pause)
		pause = min(2*pause, lastReroutePause)
	}
	return present
}

func (f *follower) fetchRoute(ctx context.Context) (schemas.SafekeeperRoute, error) {
	ctx, cancel := context.WithTimeout(ctx, rerouteTimeout)
	defer cancel()
	route, err := f.config.Reroute(ctx)
	if err != nil {
		return route, err
	}
	return route, checkRoute(f.config.Timeline, route)
}

func nudge(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
