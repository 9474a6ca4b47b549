package worker

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path"
	"slices"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/safekeeper"
	keeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// keepers is a rig whose safekeepers, s1 to s5, are real. The rig's hook still sees each
// request to their REST APIs, as "s4 POST pull_timeline", and can refuse it.
type keepers struct {
	*rig
	direct map[schemas.NodeID]schemas.Node // Their addresses, past the hook.
}

func newKeepers(t *testing.T, evictAfter time.Duration) keepers {
	k := keepers{rig: newRig(t), direct: map[schemas.NodeID]schemas.Node{}}
	registered := make(chan schemas.Node)
	controller := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		var node schemas.Node
		if json.NewDecoder(request.Body).Decode(&node) == nil {
			registered <- node
		}
		fmt.Fprint(w, "{}")
	}))
	t.Cleanup(controller.Close)
	store := t.TempDir()
	for id := schemas.NodeID(1); id <= 5; id++ {
		config := safekeeper.Config{Store: store, OffloadAfter: evictAfter, EvictAfter: evictAfter, NodeConfig: rest.NodeConfig{
			ID: id, Dir: t.TempDir(), Listen: "127.0.0.1:0", DataListen: "127.0.0.1:0", Controller: controller.URL, Token: "token",
		}}
		ended := make(chan error, 1)
		go func() { ended <- safekeeper.Run(t.Context(), config) }()
		select {
		case k.direct[id] = <-registered:
		case err := <-ended:
			t.Fatal(err)
		}
		t.Cleanup(func() {
			if err := <-ended; err != nil {
				t.Error(err)
			}
		})
		k.await("it is ready", func() bool {
			body, err := rest.NewClient(k.direct[id].API, "token").Stream(t.Context(), http.MethodGet, "/readyz", nil)
			return err == nil && body.Close() == nil
		})
		gate := httptest.NewServer(k.gate(k.direct[id]))
		t.Cleanup(gate.Close)
		k.ok(k.catalog.Register(t.Context(), schemas.RoleSafekeeper, schemas.Node{ID: id, API: gate.URL, Data: k.direct[id].Data}))
	}
	return k
}

func (k keepers) gate(node schemas.Node) http.HandlerFunc {
	target, err := url.Parse(node.API)
	k.ok(err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, err error) { rest.WriteError(w, err) }
	return func(w http.ResponseWriter, request *http.Request) {
		if err := k.admit(fmt.Sprintf("s%d %s %s", node.ID, request.Method, path.Base(request.URL.Path))); err != nil {
			rest.WriteError(w, err)
			return
		}
		proxy.ServeHTTP(w, request)
	}
}

func (k keepers) admit(line string) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.requests = append(k.requests, line); k.hook == nil {
		return nil
	}
	return k.hook(line)
}

// do runs a case that starts with shop/main on s1, s2 and s3.
func (k keepers) do(t *testing.T, name string, test func(keepers)) {
	t.Run(name, func(t *testing.T) {
		k.reset(t)
		test(k)
		k.expectRows(heldChanges, "")
	})
}

func (k keepers) reset(t *testing.T) {
	k.t, k.prepare = t, nil
	k.on(nil)
	k.sql(`DELETE FROM claims; DELETE FROM timelines; DELETE FROM membership_changes; DELETE FROM pending_safekeeper_ops;
		UPDATE tenants SET state = 'deleted', deleted_at = now();
		UPDATE nodes SET availability = 'active', status = 'active', policy = 'Active', zone = '', lost = false, leaving_run = NULL`)
	k.ok(k.run(schemas.WorkflowCreateTenant, `{"name": "shop"}`))
	k.await("each member has the log", func() bool { // One that was slow is left to the controller.
		main := k.timeline("main")
		return !slices.ContainsFunc(main.Members(), func(id schemas.NodeID) bool {
			return keeper.New(k.direct[id], "token").CreateTimeline(t.Context(), main.Ref, main.Origin, main.Configuration) != nil
		})
	})
	k.sql(`DELETE FROM pending_safekeeper_ops`)
}

// run gives the changes of earlier runs other ids, for the test suite gives every run the same.
func (k keepers) run(workflow schemas.WorkflowName, input string) error {
	k.sql(`UPDATE membership_changes SET claim = md5(claim || $1), run_id = md5(run_id)`, rand.Text())
	return k.rig.run(workflow, input)
}

func (k keepers) migrate(set string) error {
	return k.run(schemas.WorkflowChangeMembership, `{"tenant": "shop", "branch": "main", "safekeepers": [`+set+`]}`)
}

// finishPending does what the controller does once a driver has died.
func (k keepers) finishPending() {
	k.t.Helper()
	drivers, err := k.catalog.Drivers(k.t.Context())
	k.ok(err)
	for _, driver := range drivers {
		k.ok(k.start(schemas.WorkflowFinishPending, fmt.Sprintf(`{"claim": %q}`, driver.ID)))
	}
}

func (k keepers) await(what string, holds func() bool) {
	k.t.Helper()
	for limit := time.Now().Add(testTimeout); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(limit) {
			k.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (k keepers) timeline(name string) catalog.Timeline {
	k.t.Helper()
	tenant, err := k.catalog.FindTenant(k.t.Context(), "shop")
	k.ok(err)
	timeline, err := k.catalog.FindTimeline(k.t.Context(), tenant, name)
	k.ok(err)
	return timeline
}

func (k keepers) status(id schemas.NodeID) (keeper.Status, error) {
	return keeper.New(k.direct[id], "token").Status(k.t.Context(), k.timeline("main").Ref)
}

// commit has a new proposer, which knows only these nodes, commit a record on main.
func (k keepers) commit(nodes ...schemas.NodeID) (start, end schemas.LSN) {
	k.t.Helper()
	ctx, cancel := context.WithTimeout(k.t.Context(), testTimeout)
	defer cancel()
	main := k.timeline("main")
	route := schemas.SafekeeperRoute{Generation: main.Configuration.Generation}
	for _, id := range nodes {
		route.Nodes = append(route.Nodes, k.direct[id])
	}
	proposer, err := keeper.Elect(ctx, keeper.ProposerConfig{Timeline: main.Ref, Route: route, Token: "token"})
	k.ok(err)
	defer proposer.Close()
	const noop = 0x20
	here := main.Origin
	here.Start = proposer.Start()
	record := wal.AppendRecord(nil, here, 0, wal.RmgrXLOG, noop, make([]byte, 100))
	k.ok(proposer.Append(ctx, here.Start, record))
	end = here.Start + schemas.LSN(len(record))
	k.await("the record is committed", func() bool { return proposer.Committed() >= end })
	return here.Start, end
}

// requireSettled checks that main has this configuration, that each member knows so, that
// no other node holds a copy, and that the next proposer finds all that was committed.
func (k keepers) requireSettled(want string, committed schemas.LSN) {
	k.t.Helper()
	k.expectRows(configuration, want)
	k.expectRows(missedOps, "")
	conf := k.timeline("main").Configuration
	for id := range k.direct {
		status, err := k.status(id)
		if member := slices.Contains(conf.Members, id); member != (err == nil) || member && status.Configuration.Generation != conf.Generation {
			k.t.Errorf("safekeeper %d has %+v (%v), but the configuration is %+v", id, status.Configuration, err, conf)
		}
	}
	if start, _ := k.commit(conf.Members...); start < committed {
		k.t.Errorf("the log ends at %s, but %s was committed", start, committed)
	}
}
