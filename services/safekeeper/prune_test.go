package safekeeper

import (
	"context"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

// eager prunes at once, and has no store.
var eager = Config{OffloadAfter: soon, EvictAfter: time.Hour}

func TestHorizonPastTheCommitLSNPrunesNothingUncommitted(t *testing.T) {
	t.Parallel()
	c, log := newClusterWith(t, eager), &waltest.Log{}
	p, m := c.elect(c.route, nil), c.members[0]
	at, padded := log.Switch() // The commit LSN is then the start of a segment.
	c.send(p, at, padded)
	c.leaveFirstAlone(log)
	doomed := log.Fork()
	at, record := doomed.Add(1200<<10, 'x')
	c.send(p, at, record)
	c.awaitStatus(m, func(s client.Status) bool { return s.FlushLSN == doomed.End() })
	p.Close()

	c.setHorizon(doomed.End()+1<<30, m)
	c.awaitStatus(m, func(s client.Status) bool { return s.OldestLSN > waltest.Origin.Start })
	must(t, m.stop())
	for _, m := range c.members {
		m.start()
	}
	from := log.End()
	if status := c.statusOf(m); status.OldestLSN != from || status.FlushLSN != doomed.End() {
		t.Fatalf("got %+v", status)
	}
	c.write(log, c.members[1:], 100)
	c.write(log, c.members, 100)
	c.requireDelivers(log, client.FollowConfig{Route: schemas.SafekeeperRoute{Nodes: []schemas.Node{m.node}}, From: from}, func() {})
}

func TestMemberThatWasAwayForLongerThanTheWALIsKeptIsSeededAfresh(t *testing.T) {
	t.Parallel()
	c, log := newClusterWith(t, eager), &waltest.Log{}
	away := c.members[2]
	c.write(log, c.members, 100)
	c.write(log, c.members[:2], 2<<20)
	horizon := log.End()
	c.setHorizon(horizon, c.members...)
	for _, m := range c.members[:2] {
		c.awaitStatus(m, func(s client.Status) bool { return s.OldestLSN == walstore.Floor(waltest.Origin, horizon) })
	}

	p := c.elect(c.route, nil)
	c.commit(p, log, 200)
	c.awaitStatus(away, func(s client.Status) bool { return s.Proposers == 1 })
	if !c.statusOf(away).NeedsPull(c.statusOf(c.members[0]), horizon) {
		t.Fatalf("nobody would seed %+v", c.statusOf(away))
	}
	c.pullUntil(away, conf, log)
	must(t, c.members[0].stop())
	c.commit(p, log, 300)
	c.requireDelivers(log, client.FollowConfig{Route: schemas.SafekeeperRoute{Nodes: []schemas.Node{away.node}}, From: horizon}, func() {})
}

func TestFollowerFindsTheMemberThatHasNotPruned(t *testing.T) {
	t.Parallel()
	c, log := newClusterWith(t, eager), &waltest.Log{}
	c.write(log, c.members, 1<<20)
	c.write(log, c.members[:2], 100)
	c.setHorizon(log.End(), c.members[:2]...)
	for _, m := range c.members[:2] {
		c.awaitStatus(m, func(s client.Status) bool { return s.OldestLSN > waltest.Origin.Start })
	}
	c.requireServes(log, c.route.Nodes...)
}

func TestFollowerMovesToANewSet(t *testing.T) {
	t.Parallel()
	final := schemas.Configuration{Generation: 4, Members: []schemas.NodeID{4}}
	for sign, leave := range map[string]func(*cluster, *member) error{
		"a higher generation": func(c *cluster, m *member) error { _, err := m.Configure(c.ctx, ref, final); return err },
		"an exclusion":        func(c *cluster, m *member) error { return m.Exclude(c.ctx, ref, final) },
		"silence":             func(_ *cluster, m *member) error { return m.stop() },
	} {
		t.Run(sign, func(t *testing.T) {
			t.Parallel()
			c, log := newCluster(t), &waltest.Log{}
			c.write(log, c.members, 100)
			heir := c.spare(4)
			c.pullUntil(heir, final, log)
			c.write(log, []*member{heir}, 200)
			var asked atomic.Int64
			var left bool
			c.route.Generation = conf.Generation
			c.requireDelivers(log, client.FollowConfig{Route: c.route, From: waltest.Origin.Start, Reroute: func(context.Context) (schemas.SafekeeperRoute, error) {
				if asked.Add(1) == 1 {
					return schemas.SafekeeperRoute{}, schemas.Errorf(schemas.CodeUnavailable, "the controller is down")
				}
				return schemas.SafekeeperRoute{Generation: final.Generation, Nodes: []schemas.Node{heir.node}}, nil
			}}, func() {
				for i := 0; i < 2 && !left; i++ {
					must(t, leave(c, c.members[i]))
				}
				left = true
			})
		})
	}
}

func TestListingIsPaged(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	m, want := c.members[0], []schemas.TimelineRef{ref}
	for i := range byte(3) {
		want = append(want, schemas.TimelineRef{Tenant: schemas.TenantID{2 + i}})
		must(t, m.CreateTimeline(c.ctx, want[i+1], waltest.Origin, conf))
	}
	var paged, whole []schemas.TimelineRef
	api := rest.NewClient(m.node.API, token)
	for after, pages := "", 0; after != "" || pages == 0; pages++ {
		page, err := rest.Call[client.Listing](c.ctx, api, http.MethodGet, "/v1/timelines?limit=3&after="+after, nil)
		if must(t, err); len(page.Timelines) > 3 {
			t.Fatalf("got %+v", page)
		}
		for _, report := range page.Timelines {
			paged = append(paged, report.Timeline)
		}
		after = page.Next
	}
	for report, err := range m.Timelines(c.ctx) {
		if must(t, err); report.Origin == waltest.Origin && report.Configuration.Generation == conf.Generation {
			whole = append(whole, report.Timeline)
		}
	}
	if !slices.Equal(paged, want) || !slices.Equal(whole, want) {
		t.Fatalf("got %v and %v, want %v", paged, whole, want)
	}
	_, err := rest.Call[client.Listing](c.ctx, api, http.MethodGet, "/v1/timelines?limit=0", nil)
	requireCode(t, err, schemas.CodeInvalid)
}
