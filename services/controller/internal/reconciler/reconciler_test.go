package reconciler

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/internal/endpoints"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

// workflows gives one answer for every run.
type workflows struct {
	alive   bool
	err     error
	settled []string
}

func (w *workflows) Alive(context.Context, schemas.OperationID, string) (bool, error) {
	return w.alive, w.err
}

func (w *workflows) Settle(_ context.Context, _ schemas.OperationID, run string) (bool, error) {
	w.settled = append(w.settled, run)
	return true, nil
}

type scene struct {
	*fixture.Cluster
	r         *Reconciler
	workflows *workflows
	main      schemas.TimelineRef
}

func TestReconciler(t *testing.T) {
	server := pgtest.Start(t)
	for name, test := range map[string]func(*testing.T, scene){
		"a claim is settled only once its workflow is known to be dead": deadClaim,
		"a missed location waits for the claim on its partition":        missedLocation,
		"a missed route waits for the claim on its partition":           missedRoute,
	} {
		t.Run(name, func(t *testing.T) {
			s := scene{Cluster: fixture.NewCluster(t, server), workflows: &workflows{}}
			s.main = s.AddTenant("shop").Ref
			var err error
			s.r, err = New(s.Catalog, s.workflows, endpoints.New(s.Catalog, fixture.Token), Config{Token: fixture.Token})
			fixture.Must(t, err)
			test(t, s)
		})
	}
}

// expectTold checks that the node got one request with all the parts, or none if there are none.
func expectTold(t *testing.T, node *fixture.Node, parts ...string) {
	t.Helper()
	told := node.Told()
	if len(told) != min(len(parts), 1) || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(told[0], part) }) {
		t.Fatalf("the node was told %q, want %q", told, parts)
	}
}

// retried checks that work fails while node is down, and is done once when it is back.
func retried(t *testing.T, node *fixture.Node, work func(context.Context, schemas.Node) error, parts ...string) {
	t.Helper()
	node.Down.Store(true)
	fixture.Refused(t, work(t.Context(), node.Node), schemas.CodeUnavailable)
	node.Down.Store(false)
	fixture.Must(t, work(t.Context(), node.Node))
	fixture.Must(t, work(t.Context(), node.Node))
	expectTold(t, node, parts...)
}

func deadClaim(t *testing.T, s scene) {
	move := s.ClaimMove("shop", 2)
	s.workflows.alive = true
	fixture.Must(t, s.r.settleClaims(t.Context()))
	s.workflows.alive, s.workflows.err = false, schemas.Errorf(schemas.CodeUnavailable, "down")
	fixture.Refused(t, s.r.settleClaims(t.Context()), schemas.CodeUnavailable)
	s.workflows.err = nil
	fixture.Must(t, s.r.settleClaims(t.Context()))
	if !slices.Equal(s.workflows.settled, []string{string(move)}) {
		t.Fatalf("settled %v, want only %s, once", s.workflows.settled, move)
	}
}

func missedLocation(t *testing.T, s scene) {
	ctx, source := t.Context(), s.Pageservers[1]
	move := s.ClaimMove("shop", 2)
	fixture.Must(t, s.DeferLocation(ctx, move, 1))
	fixture.Must(t, s.CutOver(ctx, move))
	fixture.Must(t, s.r.pushLocations(ctx, source.Node))
	expectTold(t, source) // It still serves the reads.

	fixture.Must(t, s.Decide(ctx, move))
	fixture.Must(t, s.Release(ctx, move))
	retried(t, source, s.r.pushLocations, `"mode":"secondary"`, `"ballot":2`)
}

func missedRoute(t *testing.T, s scene) {
	ctx, agent := t.Context(), s.Agent.Node
	fixture.Must(t, s.WantEndpoint(ctx, s.main))
	retried(t, agent, s.r.pushRoutes, `"ballot":1`, s.Pageservers[1].API)

	move := s.ClaimMove("shop", 2)
	fixture.Must(t, s.CutOver(ctx, move))
	fixture.Must(t, s.Decide(ctx, move))
	fixture.Must(t, s.r.pushRoutes(ctx, agent.Node))
	expectTold(t, agent)

	fixture.Must(t, s.Release(ctx, move))
	retried(t, agent, s.r.pushRoutes, `"ballot":2`, s.Pageservers[2].API)
}

func (w *workflows) Ensure(context.Context, schemas.OperationID, schemas.WorkflowName, string, any) (bool, error) {
	return false, nil
}
