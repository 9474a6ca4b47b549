package partition

import (
	"context"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// SetSafekeepers moves a timeline's ingest to route, unless it knows a higher generation.
func (a *Attachment) SetSafekeepers(id schemas.TimelineID, route schemas.SafekeeperRoute) error {
	if len(route.Nodes) == 0 {
		return schemas.Errorf(schemas.CodeInvalid, "the route of timeline %s names no safekeeper: send its members", id)
	}
	if _, err := a.Timeline(id); err != nil {
		return err
	}
	a.reroute(id, route)
	return nil
}

func (a *Attachment) reroute(id schemas.TimelineID, route schemas.SafekeeperRoute) {
	a.mu.Lock()
	l := a.timelines[id]
	changed := l != nil && a.feed(l, route)
	a.mu.Unlock()
	if !changed {
		return
	}
	a.log.Info("a timeline has new safekeepers", "timeline", id, "generation", route.Generation)
	err := a.partition.bookmarks.amend(func(mark *remote.Bookmark) {
		if mark.Session == a.session {
			mark.Grant.Safekeepers[id] = a.route(id)
		}
	})
	if err != nil {
		a.log.Warn("cannot keep a route on the disk", "timeline", id, "error", err)
	}
}

func (a *Attachment) route(id schemas.TimelineID) schemas.SafekeeperRoute {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.routes[id]
}

// supersedes is also true of the same generation at other addresses.
func supersedes(next, last schemas.SafekeeperRoute) bool {
	return len(next.Nodes) > 0 && (next.Generation > last.Generation || next.Generation == last.Generation && !slices.Equal(next.Nodes, last.Nodes))
}

// lookUpRoute asks the controller for a timeline's route, and takes it if it is news.
func (a *Attachment) lookUpRoute(ctx context.Context, ref schemas.TimelineRef) (schemas.SafekeeperRoute, error) {
	route, err := call(ctx, a.env.Controller.SafekeeperRoute, ref)
	if err == nil {
		a.reroute(ref.Timeline, route)
	}
	return route, err
}
