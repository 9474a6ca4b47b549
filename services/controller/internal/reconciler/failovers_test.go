package reconciler

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/internal/endpoints"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

// starter records the workflows that are ensured.
type starter struct {
	workflows
	ids    []schemas.OperationID
	inputs []any
}

func (s *starter) Ensure(_ context.Context, id schemas.OperationID, _ schemas.WorkflowName, _ string, input any) (bool, error) {
	s.ids, s.inputs = append(s.ids, id), append(s.inputs, input)
	return true, nil
}

func TestFailovers(t *testing.T) {
	server := pgtest.Start(t, "fsync=off")
	for name, test := range map[string]func(*testing.T, scene){
		"a hung node delays no verdict, and each loss has its own failover": lossStartsFailover,
		"a node that wakes is told what it no longer holds":                 wokenNodeIsTold,
		"a move and its return are notified in order":                       noticesKeepTheirOrder,
		"notices that wait are bounded":                                     noticesAreBounded,
	} {
		t.Run(name, func(t *testing.T) {
			s := scene{Cluster: fixture.NewCluster(t, server)}
			s.main = s.AddTenant("shop").Ref
			var err error
			s.r, err = New(s.Catalog, &starter{}, endpoints.New(s.Catalog, fixture.Token), Config{Token: fixture.Token})
			fixture.Must(t, err)
			s.r.life = t.Context()
			t.Cleanup(s.r.beats.probes.Wait)
			test(t, s)
		})
	}
}

// age has the judge take it that nodes have been silent for the detection time.
func (s scene) age(nodes ...schemas.NodeID) {
	j := s.r.beats.judge
	j.mu.Lock()
	defer j.mu.Unlock()
	for key, r := range j.records {
		if key.role == schemas.RolePageserver && slices.Contains(nodes, key.id) {
			*r = record{quietSince: time.Now().Add(-j.detection)}
		}
	}
}

func lossStartsFailover(t *testing.T, s scene) {
	ctx, started := t.Context(), s.r.workflows.(*starter)
	s.r.beats.judge.detection = time.Hour
	hung := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { <-ctx.Done() }))
	t.Cleanup(hung.Close)
	for id := range schemas.NodeID(2 * maxParallel) {
		fixture.Must(t, s.Register(ctx, schemas.RolePageserver, schemas.Node{ID: 10 + id, API: hung.URL}))
	}
	for range 2 {
		fixture.Must(t, s.Register(ctx, schemas.RolePageserver, schemas.Node{ID: 1, API: hung.URL}))
		fixture.Must(t, s.r.heartbeat(ctx))
		fixture.Must(t, s.r.startFailovers(ctx))
		s.age(1, 10) // The second holds nothing.
		fixture.Must(t, s.r.heartbeat(ctx))
		<-s.r.lost
		fixture.Must(t, s.r.startFailovers(ctx))
	}
	if len(started.ids) != 2 || started.ids[0] == started.ids[1] || started.inputs[0] != (schemas.FailoverInput{Node: 1, Automatic: true}) {
		t.Errorf("started %v with %v, want two failovers from 1", started.ids, started.inputs)
	}

	// A late verdict on a node's last start does not count against a new one.
	before, err := s.Liveness(ctx)
	fixture.Must(t, err)
	fixture.Must(t, s.Register(ctx, schemas.RolePageserver, s.Pageservers[1].Node))
	for _, node := range before {
		fixture.Must(t, s.SetLiveness(ctx, node))
	}
	if losses, err := s.Losses(ctx); len(losses) != 0 || err != nil {
		t.Errorf("got the losses %v (%v), want none", losses, err)
	}

	s.Close()
	fixture.Refused(t, s.r.heartbeat(ctx), schemas.CodeUnavailable)
	if s.r.beats.doubt != doubtCatalog {
		t.Errorf("with no catalog, the doubt is %q", s.r.beats.doubt)
	}
}

// bounce fails shop over to the other pageserver.
func (s scene) bounce(t *testing.T) {
	t.Helper()
	p, err := s.Partition(t.Context(), schemas.PartitionRef{Tenant: s.main.Tenant})
	fixture.Must(t, err)
	if moved, err := s.FailOver(t.Context(), schemas.FailoverInput{Node: p.Node, Force: true}, p.Ref, 3-p.Node); !moved {
		t.Fatalf("shop did not fail over: %v", err)
	}
}

func wokenNodeIsTold(t *testing.T, s scene) {
	s.ClaimMove("shop", 2) // A move that has been overtaken holds no news back.
	s.bounce(t)
	retried(t, s.Pageservers[1], s.r.pushLocations, `"mode":"secondary"`, `"ballot":2`, s.Pageservers[2].API)
	retried(t, s.Pageservers[2], s.r.pushLocations, `"mode":"attached"`, `"ballot":2`)
}

// listen makes a control plane that answers each notice with the status that answer gives.
func (s scene) listen(t *testing.T, answer func(heard int) int) (heard func() []string) {
	var (
		mu      sync.Mutex
		notices []string
	)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var n schemas.AttachNotice
		err := json.NewDecoder(r.Body).Decode(&n)
		if err != nil || r.URL.Path != "/hooks/notify-attach" || r.Header.Get("Authorization") != "Bearer outside" ||
			n.Tenant != s.main.Tenant || n.Name != "shop" || n.Shards[0].Address != s.Pageservers[n.Shards[0].Node].Data {
			t.Errorf("got %+v at %s (%v)", n, r.URL, err)
		}
		mu.Lock()
		defer mu.Unlock()
		notices = append(notices, fmt.Sprint(n.Shards[0].Node, "@", n.Shards[0].Ballot))
		w.WriteHeader(answer(len(notices)))
	}))
	t.Cleanup(server.Close)
	s.r.controlPlane = Webhook{URL: server.URL + "/hooks", Token: "outside"}
	return func() []string {
		mu.Lock()
		defer mu.Unlock()
		return notices
	}
}

func noticesKeepTheirOrder(t *testing.T, s scene) {
	ctx := t.Context()
	heard := s.listen(t, func(heard int) int {
		if heard == 2 {
			return http.StatusServiceUnavailable
		}
		return http.StatusNoContent
	})
	fixture.Must(t, s.r.notifyAttachments(ctx))
	move := s.ClaimMove("shop", 2)
	fixture.Must(t, s.CutOver(ctx, move))
	fixture.Must(t, s.r.notifyAttachments(ctx)) // Readers have not moved yet.
	fixture.Must(t, s.Decide(ctx, move))
	fixture.Must(t, s.Release(ctx, move))
	delayed, err := s.AttachNotices(ctx)
	fixture.Must(t, err)
	fixture.Refused(t, s.r.notifyAttachments(ctx), schemas.CodeUnavailable, "did not take /notify-attach", "503")

	s.bounce(t)
	for range 3 {
		fixture.Must(t, s.r.notifyAttachments(ctx))
		fixture.Must(t, s.ConfirmAttachNotice(ctx, delayed[0])) // As another controller might, late.
	}
	if got := fmt.Sprint(heard()); got != "[1@1 2@2 2@2 1@3]" {
		t.Errorf("the control plane heard %s", got)
	}
}

func noticesAreBounded(t *testing.T, s scene) {
	for range 70 {
		s.bounce(t)
	}
	var kept int
	if fixture.Exec(t, s.URL, `SELECT count(*) FROM unnotified_routes`, &kept); kept != 64 {
		t.Errorf("%d routes wait", kept)
	}
	fixture.Must(t, s.r.notifyAttachments(t.Context())) // There is no control plane yet.
	heard := s.listen(t, func(int) int { return http.StatusOK })
	fixture.Must(t, s.r.notifyAttachments(t.Context()))
	if got := fmt.Sprint(heard()); got != "[1@71]" {
		t.Errorf("a new control plane heard %s, want only the present", got)
	}
}
