package endpoints

import (
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

type scene struct {
	*fixture.Cluster
	manager *Manager
	dev     catalog.Timeline
}

func TestEndpoints(t *testing.T) {
	server := pgtest.Start(t)
	for name, test := range map[string]func(*testing.T, scene){
		"a start that a deletion overtakes leaves nothing running": deletionOvertakes,
		"a start that a stop overtakes leaves nothing running":     stopOvertakes,
		"a branch that is being deleted is not started":            claimedBranch,
		"a restarted agent is assigned its endpoints and ports":    assignment,
		"an agent that was away is brought into line":              convergence,
	} {
		t.Run(name, func(t *testing.T) {
			cluster := fixture.NewCluster(t, server)
			cluster.AddTenant("shop")
			test(t, scene{Cluster: cluster, manager: New(cluster.Catalog, fixture.Token), dev: cluster.AddBranch("shop", "dev")})
		})
	}
}

func (s scene) expectRunning(t *testing.T, want int) {
	t.Helper()
	if running := s.Agent.Running(); len(running) != want {
		t.Fatalf("the agent runs %v, want %d endpoints", running, want)
	}
}

// overtake does something while a start is on its way to the agent.
func (s scene) overtake(t *testing.T, meanwhile func()) {
	gate, ended := make(chan struct{}), make(chan error)
	s.Agent.Gate.Store(&gate)
	go func() {
		_, err := s.manager.Start(t.Context(), s.dev)
		ended <- err
	}()
	<-gate
	meanwhile()
	close(gate)
	fixture.Refused(t, <-ended, schemas.CodeConflict, "while it started")
	s.expectRunning(t, 0)
}

func deletionOvertakes(t *testing.T, s scene) {
	s.overtake(t, func() { s.RemoveBranch("shop", "dev") })
}

func stopOvertakes(t *testing.T, s scene) {
	s.overtake(t, func() { fixture.Must(t, s.manager.Stop(t.Context(), s.dev)) })
}

func claimedBranch(t *testing.T, s scene) {
	claim, err := s.ClaimBranch(t.Context(), fixture.Holder(schemas.WorkflowDeleteBranch), "shop", "dev")
	fixture.Must(t, err)
	_, err = s.manager.Start(t.Context(), s.dev)
	fixture.Refused(t, err, schemas.CodeConflict, string(claim.Operation))
	s.expectRunning(t, 0)
}

func assignment(t *testing.T, s scene) {
	ctx := t.Context()
	_, err := s.manager.Start(ctx, s.dev)
	fixture.Must(t, err)
	specs, err := s.manager.Assignment(ctx, 1)
	fixture.Must(t, err)
	if len(specs) != 1 || specs[0].Timeline != s.dev.Ref || specs[0].Port != fixture.Port || specs[0].Password == "" ||
		len(specs[0].Safekeepers.Nodes) != 3 || len(specs[0].Pageservers.Partitions) != 1 {
		t.Fatalf("the assignment is %+v", specs)
	}
	fixture.Must(t, s.manager.Stop(ctx, s.dev))
	if specs, err = s.manager.Assignment(ctx, 1); err != nil || len(specs) != 0 {
		t.Fatalf("after a stop, the assignment is %+v, %v", specs, err)
	}
}

func convergence(t *testing.T, s scene) {
	ctx := t.Context()
	s.Agent.Down.Store(true)
	_, err := s.manager.Start(ctx, s.dev)
	fixture.Refused(t, err, schemas.CodeUnavailable, "compute agent 1")
	if listed, err := s.manager.List(ctx); err != nil || len(listed) != 1 || listed[0].State != schemas.EndpointFailed {
		t.Fatalf("the list is %+v, %v", listed, err)
	}
	s.Agent.Down.Store(false)
	fixture.Await(t, "it runs", func() bool { return s.manager.Converge(ctx, 1) == nil && len(s.Agent.Running()) == 1 })
	fixture.Must(t, s.manager.Converge(ctx, 1))
	s.expectRunning(t, 1)

	s.Agent.Down.Store(true)
	fixture.Refused(t, s.manager.Stop(ctx, s.dev), schemas.CodeUnavailable, "keeps asking")
	s.Agent.Down.Store(false)
	fixture.Must(t, s.manager.Converge(ctx, 1))
	s.expectRunning(t, 0)
}
