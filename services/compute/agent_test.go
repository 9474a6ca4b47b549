package compute

import (
	"archive/tar"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/rest"
)

const token schemas.Secret = "token"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func serve(t *testing.T, handler http.HandlerFunc) schemas.Node {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return schemas.Node{ID: 1, API: server.URL, Data: server.Listener.Addr().String()}
}

func routeTo(node schemas.Node, ballot schemas.Ballot) schemas.TenantRoute {
	return schemas.TenantRoute{Tenant: schemas.TenantID{1}, Partitions: []schemas.PartitionRoute{{Ballot: ballot, Node: node}}}
}

// stuckSpec describes an endpoint whose safekeeper never answers as one.
func stuckSpec(t *testing.T, timeline byte) schemas.EndpointSpec {
	node := serve(t, http.NotFound)
	return schemas.EndpointSpec{
		Timeline:  schemas.TimelineRef{Tenant: schemas.TenantID{1}, Timeline: schemas.TimelineID{timeline}},
		PGVersion: 15, Superuser: "varve", Pageservers: routeTo(node, 1),
		Safekeepers: schemas.SafekeeperRoute{Generation: 1, Nodes: []schemas.Node{node}},
	}
}

// runAgent returns once the agent has asked to register. The answer waits for assign.
func runAgent(t *testing.T, dir string) (agent *client.Client, assign func(...schemas.EndpointSpec)) {
	nodes, assignments := make(chan schemas.Node, 1), make(chan schemas.Assignment, 1)
	controller := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet { // It knows no route.
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		var node schemas.Node
		body, _ := io.ReadAll(r.Body)
		_ = json.Unmarshal(body, &node)
		nodes <- node
		select {
		case assignment := <-assignments:
			_ = json.NewEncoder(w).Encode(assignment)
		case <-r.Context().Done():
		}
	})
	ended := make(chan error, 1)
	go func() {
		ended <- Run(t.Context(), Config{NodeConfig: rest.NodeConfig{ID: 1, Dir: dir, Listen: "127.0.0.1:0", Controller: controller.API, Token: token}})
	}()
	var node schemas.Node
	select {
	case node = <-nodes:
	case err := <-ended:
		t.Fatalf("the agent ended: %v", err)
	}
	t.Cleanup(func() { must(t, <-ended) })
	return client.New(node, token), func(specs ...schemas.EndpointSpec) {
		assignments <- schemas.Assignment{Endpoints: specs}
		must(t, rest.Retry(t.Context(), func() error {
			_, err := rest.Call[rest.None](t.Context(), rest.NewClient(node.API, token), http.MethodGet, "/readyz", nil)
			return err
		}))
	}
}

func TestAgentClearsItsFolderAndStartsWhatIsAssignedUnlessStoppedSince(t *testing.T) {
	dir := t.TempDir()
	leftover := filepath.Join(dir, endpointsDir, "old")
	must(t, os.MkdirAll(filepath.Join(leftover, "data"), 0o700))
	kept, stopped := stuckSpec(t, 1), stuckSpec(t, 2)
	agent, assign := runAgent(t, dir)
	if _, err := os.Stat(leftover); err == nil {
		t.Error("the last agent's home is still there")
	}
	if err := Cleanup(dir); err == nil {
		t.Error("Cleanup took a live agent's folder")
	}

	must(t, agent.Stop(t.Context(), stopped.Timeline))
	assign(kept, stopped)
	list, err := agent.List(t.Context())
	if err != nil || len(list) != 1 || list[0].Timeline != kept.Timeline || list[0].State != schemas.EndpointStarting {
		t.Fatalf("got %+v, %v", list, err)
	}
	must(t, agent.Stop(t.Context(), kept.Timeline))
	if list, err := agent.List(t.Context()); err != nil || len(list) != 0 {
		t.Fatalf("after the stop: %+v, %v", list, err)
	}
}

func TestBadSpecIsRefusedAndLeavesNothing(t *testing.T) {
	agent, _ := runAgent(t, t.TempDir())
	for name, spoil := range map[string]func(*schemas.EndpointSpec){
		"no superuser":    func(s *schemas.EndpointSpec) { s.Superuser = "" },
		"no such port":    func(s *schemas.EndpointSpec) { s.Port = 1 << 16 },
		"unknown version": func(s *schemas.EndpointSpec) { s.PGVersion = 9 },
		"no safekeepers":  func(s *schemas.EndpointSpec) { s.Safekeepers.Nodes = nil },
		"no partitions":   func(s *schemas.EndpointSpec) { s.Pageservers.Partitions = nil },
		"another's route": func(s *schemas.EndpointSpec) { s.Pageservers.Tenant = schemas.TenantID{9} },
	} {
		spec := stuckSpec(t, 1)
		spoil(&spec)
		if _, err := agent.Start(t.Context(), spec); schemas.CodeOf(err) != schemas.CodeInvalid {
			t.Errorf("%s: got %v", name, err)
		}
		if list, err := agent.List(t.Context()); err != nil || len(list) != 0 {
			t.Errorf("%s: left %+v, %v", name, list, err)
		}
	}
}

func TestInitdbStreamsAClusterAndKeepsNothing(t *testing.T) {
	want, names := schemas.LogOrigin{Start: 42, PGVersion: 15}, make(chan []string, 1)
	pageserver := serve(t, func(w http.ResponseWriter, r *http.Request) {
		var seen []string
		archive := tar.NewReader(r.Body)
		for header, err := archive.Next(); err == nil; header, err = archive.Next() {
			seen = append(seen, header.Name)
		}
		names <- seen
		_ = json.NewEncoder(w).Encode(want)
	})
	dir := t.TempDir()
	agent, _ := runAgent(t, dir)
	versions, err := agent.Versions(t.Context())
	must(t, err)
	got, err := agent.Initdb(t.Context(), client.InitdbRequest{
		Timeline: schemas.TimelineRef{Tenant: schemas.TenantID{1}}, Name: "main", PGVersion: versions[0],
		Superuser: "varve", Password: "test", Pageservers: routeTo(pageserver, 1),
	})
	must(t, err)
	left, err := os.ReadDir(filepath.Join(dir, initdbDir))
	if seen := <-names; got != want || !slices.Contains(seen, "global/pg_control") || len(left) > 0 || err != nil {
		t.Fatalf("got %+v from %d entries, and left %v (%v)", got, len(seen), left, err)
	}
}

func TestHighestBallotWinsInAnyOrder(t *testing.T) {
	r := newRoutes(token, func(context.Context, schemas.TenantID) (schemas.TenantRoute, error) {
		return schemas.TenantRoute{}, schemas.Errorf(schemas.CodeUnavailable, "no controller")
	})
	r.set(routeTo(schemas.Node{ID: 2}, 5)) // The move is announced before the endpoint starts.
	r.set(routeTo(schemas.Node{ID: 1}, 4))
	r.open(schemas.TenantID{1}).Close()
	if got := r.set(routeTo(schemas.Node{ID: 3}, 3)).Partitions[0]; got.Node.ID != 2 {
		t.Fatalf("an older route won: %+v", got)
	}
	if got := r.set(routeTo(schemas.Node{ID: 1}, 6)).Partitions[0]; got.Node.ID != 1 {
		t.Fatalf("a newer route lost: %+v", got)
	}
}
