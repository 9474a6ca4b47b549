package reconciler

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/endpoints"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func TestLeadership(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	t.Run("only the leader acts", func(t *testing.T) { onlyTheLeaderActs(t, fixture.NewCluster(t, server)) })
	t.Run("a leader that is cut off yields to one that is not", func(t *testing.T) { cutOffLeader(t, fixture.NewCluster(t, server)) })
}

func twoControllers(t *testing.T, cluster *fixture.Cluster) (leader, follower *Reconciler) {
	ctx := t.Context()
	controller := func() *Reconciler {
		own, err := catalog.Open(ctx, cluster.URL)
		fixture.Must(t, err)
		t.Cleanup(own.Close)
		r, err := New(own, &workflows{}, endpoints.New(own, fixture.Token), Config{Token: fixture.Token, Detection: time.Hour})
		fixture.Must(t, err)
		fixture.Must(t, r.campaign(ctx))
		return r
	}
	return controller(), controller()
}

func cutOffLeader(t *testing.T, cluster *fixture.Cluster) {
	first, second := twoControllers(t, cluster)
	requireLeader := func(want *Reconciler) {
		t.Helper()
		for _, r := range []*Reconciler{second, first, second, first} {
			fixture.Must(t, r.campaign(t.Context()))
		}
		if first.isFollower() == (want == first) || second.isFollower() == (want == second) {
			t.Fatalf("the first follows: %v, the second follows: %v", first.isFollower(), second.isFollower())
		}
	}
	first.workflows = &workflows{err: schemas.Errorf(schemas.CodeUnavailable, "down")}
	fixture.Refused(t, first.watchTemporal(t.Context()), schemas.CodeUnavailable)
	requireLeader(second)
	second.lead.lacksNodes.Store(true)
	requireLeader(second)
	first.workflows = &workflows{}
	fixture.Must(t, first.watchTemporal(t.Context()))
	fixture.Must(t, first.campaign(t.Context()))
	requireLeader(first)
}

func onlyTheLeaderActs(t *testing.T, cluster *fixture.Cluster) {
	ctx := t.Context()
	leader, follower := twoControllers(t, cluster)
	isActive := func() bool {
		node, err := cluster.FindNode(ctx, schemas.RolePageserver, 1)
		fixture.Must(t, err)
		return node.Availability == schemas.Active
	}
	listen := func() {
		fixture.Must(t, follower.heartbeat(ctx))
		follower.beats.probes.Wait()
	}

	fixture.Exec(t, cluster.URL, `UPDATE nodes SET availability = 'offline'`)
	for range 3 {
		listen()
	}
	if isActive() {
		t.Fatal("the follower has overruled the leader")
	}
	fixture.Must(t, follower.admitted(func(context.Context) error { return errors.New("the follower has run a pass") })(ctx))

	err := leader.admitted(func(pass context.Context) error {
		fixture.Exec(t, cluster.URL, `SELECT pg_terminate_backend(pid, 60000) FROM pg_locks WHERE locktype = 'advisory'`)
		fixture.Must(t, follower.campaign(ctx))
		<-pass.Done()
		return pass.Err()
	})(ctx)
	fixture.Must(t, leader.campaign(ctx))
	if !errors.Is(err, context.Canceled) || !leader.isFollower() {
		t.Fatalf("the deposed leader's pass ended with %v, and it follows: %v", err, leader.isFollower())
	}
	fixture.Await(t, "the new leader judges", func() bool {
		listen()
		return isActive()
	})
}
