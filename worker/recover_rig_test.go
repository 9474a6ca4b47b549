package worker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/interceptor"
	"go.temporal.io/sdk/log"
	"go.temporal.io/sdk/testsuite"
	sdk "go.temporal.io/sdk/worker"
	"go.temporal.io/sdk/workflow"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"
	keeper "github.com/pgvarve/varve/services/safekeeper/client"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/recovery"
	"github.com/pgvarve/varve/services/pageserver/storetest"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/safekeeper"
	"github.com/pgvarve/varve/worker/internal/steptest"
)

var ruinOrigin = schemas.LogOrigin{Start: 0x304028, SystemID: 7, SegmentSize: 1 << 20, PGVersion: 15}

// ruin is an empty catalog over a store, with four real safekeepers. Its pageservers and
// its compute agent only answer.
type ruin struct {
	*rig
	store       *storetest.Memory
	safekeepers []schemas.Node
	stub, dead  string
	forks       sync.Map                     // The BranchOptions of each "tenant/partition/timeline".
	onFork      atomic.Pointer[func() error] // If set, it is called once, and its error is the answer.
	runs        int                          // Of the last workflow, which may have continued as new.
}

func newRuin(t *testing.T) *ruin {
	r := &ruin{rig: &rig{t: t}}
	r.startCatalog(t)
	stub, dead := httptest.NewServer(http.HandlerFunc(r.answerStub)), httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(stub.Close)
	t.Cleanup(dead.Close)
	r.stub, r.dead = stub.URL, dead.URL
	for id := schemas.NodeID(1); id <= 4; id++ {
		r.safekeepers = append(r.safekeepers, r.startSafekeeper(id))
	}
	return r
}

// startSafekeeper learns the node's ports from its registration.
func (r *ruin) startSafekeeper(id schemas.NodeID) schemas.Node {
	registered := make(chan schemas.Node, 1)
	controller := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		var node schemas.Registration
		if json.NewDecoder(request.Body).Decode(&node) == nil && len(registered) == 0 {
			registered <- node.Node
		}
		_, _ = io.WriteString(w, "{}")
	}))
	r.t.Cleanup(controller.Close)
	anyPort := net.JoinHostPort("127.0.0.1", "0")
	config := safekeeper.Config{NodeConfig: rest.NodeConfig{ID: id, Dir: r.t.TempDir(), Listen: anyPort, DataListen: anyPort, Token: "token", Controller: controller.URL}}
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- safekeeper.Run(ctx, config) }()
	r.t.Cleanup(func() { cancel(); r.ok(<-ended) })
	node := <-registered
	r.ok(rest.Retry(r.t.Context(), func() error {
		_, err := rest.Call[rest.None](r.t.Context(), rest.NewClient(node.API, ""), http.MethodGet, "/readyz", nil)
		return err
	}))
	return node
}

func (r *ruin) answerStub(w http.ResponseWriter, request *http.Request) {
	var reply any = struct{}{}
	switch parts := strings.Split(request.URL.Path, "/"); {
	case path.Base(request.URL.Path) == "branch":
		if act := r.onFork.Swap(nil); act != nil {
			if err := (*act)(); err != nil {
				rest.WriteError(w, err)
				return
			}
		}
		var options pageserver.BranchOptions
		_ = json.NewDecoder(request.Body).Decode(&options) // A bad one gives a wrong origin.
		r.forks.Store(path.Join(parts[3], parts[5], parts[7]), options)
		origin := ruinOrigin
		origin.Start = options.At
		reply = origin
	case request.Method == http.MethodGet:
		status := pageserver.Status{Timelines: map[schemas.TimelineID]pageserver.TimelineStatus{}}
		for key := range r.forks.Range {
			id, _ := schemas.ParseTimelineID(path.Base(key.(string)))
			status.Timelines[id] = pageserver.TimelineStatus{LastRecord: 1 << 60}
		}
		reply = status
	}
	_ = json.NewEncoder(w).Encode(reply)
}

// afresh starts a case with an empty store.
func (r *ruin) afresh(t *testing.T) {
	r.t, r.store = t, &storetest.Memory{}
	r.forks.Clear()
	recovery.Guard(r.catalog, r.store, "token")
	r.loseCatalog()
}

func (r *ruin) loseCatalog() {
	r.sql(`TRUNCATE tenants, nodes, pending_safekeeper_ops, recovery, recovery_tenants CASCADE; INSERT INTO recovery DEFAULT VALUES`)
	for _, node := range r.safekeepers {
		r.ok(r.catalog.Register(r.t.Context(), schemas.RoleSafekeeper, node))
	}
	r.sql(`INSERT INTO nodes (role, id, api) VALUES ('pageserver', 1, $1), ('pageserver', 2, $1), ('compute', 1, $1)`, r.stub)
}

func (r *ruin) silence(ids ...schemas.NodeID) {
	r.sql(`UPDATE nodes SET api = $1, data = $2 WHERE role = 'safekeeper' AND id = ANY($3)`, r.dead, strings.TrimPrefix(r.dead, "http://"), ids)
}

// relic is a tenant's main branch, with ten records on safekeepers 1 to 3.
type relic struct {
	schemas.TimelineRef
	wal  []byte
	ends []schemas.LSN
}

// bury gives a tenant a partition for each count of records that is uploaded.
func (r *ruin) bury(name string, uploaded ...int) *relic {
	l := &relic{TimelineRef: schemas.TimelineRef{Tenant: schemas.NewTenantID(), Timeline: schemas.NewTimelineID()}, ends: []schemas.LSN{ruinOrigin.Start}}
	for i := range 10 {
		here := ruinOrigin
		here.Start = l.ends[i]
		l.wal = wal.AppendRecord(l.wal, here, 0, wal.RmgrXLOG, 0x20, []byte(strings.Repeat(fmt.Sprint(i), 3000)))
		l.ends = append(l.ends, ruinOrigin.Start+schemas.LSN(len(l.wal)))
	}
	conf := schemas.Configuration{Generation: 1, Members: []schemas.NodeID{1, 2, 3}}
	for index, records := range uploaded {
		_, err := storetest.Described{
			Partition: schemas.PartitionRef{Tenant: l.Tenant, Index: schemas.PartitionIndex(index)}, Count: schemas.PartitionCount(len(uploaded)),
			Txn: 5, Base: 4, Name: name, CreatedAt: time.Now(), Timelines: []storetest.Timeline{
				{ID: l.Timeline, Name: "main", Origin: ruinOrigin, Consistent: l.ends[records], Record: schemas.BranchRecord{Safekeepers: conf.Members}},
			},
		}.Seal(r.t.Context(), r.store)
		r.ok(err)
	}
	return l
}

// commit gives a relic's first records to some members, as a log of theirs alone, and then names all three.
func (r *ruin) commit(l *relic, records int, holders ...schemas.NodeID) {
	ctx, route := r.t.Context(), schemas.SafekeeperRoute{Generation: 1}
	for _, id := range holders {
		route.Nodes = append(route.Nodes, r.safekeepers[id-1])
		r.ok(r.member(id).CreateTimeline(ctx, l.TimelineRef, ruinOrigin, schemas.Configuration{Generation: 1, Members: holders}))
	}
	proposer, err := keeper.Elect(ctx, keeper.ProposerConfig{Timeline: l.TimelineRef, Route: route, Token: "token"})
	r.ok(err)
	r.ok(proposer.Append(ctx, ruinOrigin.Start, l.wal[:l.ends[records]-ruinOrigin.Start]))
	for _, id := range holders {
		r.ok(rest.Retry(ctx, func() error {
			if status, err := r.member(id).Status(ctx, l.TimelineRef); err != nil || status.CommitLSN == l.ends[records] {
				return err
			}
			return errors.New("it is not committed yet")
		}))
	}
	proposer.Close()
	r.configure(l, schemas.Configuration{Generation: 2, Members: []schemas.NodeID{1, 2, 3}}, holders...)
}

func (r *ruin) configure(l *relic, conf schemas.Configuration, holders ...schemas.NodeID) {
	for _, id := range holders {
		_, err := r.member(id).Configure(r.t.Context(), l.TimelineRef, conf)
		r.ok(err)
	}
}

func (r *ruin) member(id schemas.NodeID) *keeper.Client {
	return keeper.New(r.safekeepers[id-1], "token")
}

// execute runs a workflow through all its runs, behind the guard.
func (r *ruin) execute(name schemas.WorkflowName, input string, fault *steptest.Fault) error {
	args := []any{json.RawMessage(input)}
	for r.runs = 1; ; r.runs++ {
		var suite testsuite.WorkflowTestSuite
		suite.SetLogger(log.NewStructuredLogger(slog.New(slog.DiscardHandler)))
		env, steps := suite.NewTestWorkflowEnvironment(), activities.New(r.catalog, "token", activities.WithStore(r.store))
		env.SetTestTimeout(testTimeout)
		interceptors := []interceptor.WorkerInterceptor{activities.Interceptor(), activities.Guard(steps)}
		if fault != nil {
			interceptors = append(interceptors, fault.Interceptor(env))
		}
		env.SetWorkerOptions(sdk.Options{Interceptors: interceptors, DeadlockDetectionTimeout: testTimeout})
		if r.runs > 1 {
			env.SetContinuedExecutionRunID("earlier")
		}
		registerWorkflows(env)
		env.RegisterActivity(steps)
		env.ExecuteWorkflow(string(name), args...)
		next, continues := errors.AsType[*workflow.ContinueAsNewError](env.GetWorkflowError())
		if !continues {
			return env.GetWorkflowError()
		}
		var first, second json.RawMessage
		r.ok(converter.GetDefaultDataConverter().FromPayloads(next.Input, &first, &second))
		args = []any{first, second}
	}
}

func (r *ruin) recover(more string) error {
	return r.execute(schemas.WorkflowRecover, `{"patience": "0s"`+more+`}`, nil)
}

func (r *ruin) report(l *relic) schemas.TenantRecovery {
	all, err := r.catalog.Recovered(r.t.Context(), "")
	r.ok(err)
	return all[slices.IndexFunc(all, func(t schemas.TenantRecovery) bool { return t.ID == l.Tenant })]
}

// expectMain requires that main holds exactly the relic's first records, and reports so.
func (r *ruin) expectMain(l *relic, records int, complete bool) catalog.Timeline {
	r.t.Helper()
	ctx := r.t.Context()
	r.ok(r.catalog.Admit(ctx))
	timelines, err := r.catalog.Timelines(ctx, l.Tenant)
	r.ok(err)
	if len(timelines) != 1 || timelines[0].Name != "main" || timelines[0].State != schemas.Ready {
		r.t.Fatalf("the branches are %+v", timelines)
	}
	main, head := timelines[0], l.ends[records]
	if got := r.report(l).Branches[0]; got.ID != main.Ref.Timeline || got.LSN != head || got.Complete != complete {
		r.t.Fatalf("the report says %+v, want %s and %v", got, head, complete)
	}
	route, err := r.catalog.SafekeeperRoute(ctx, main.Configuration)
	r.ok(err)
	proposer, err := keeper.Elect(ctx, keeper.ProposerConfig{Timeline: main.Ref, Route: route, Token: "token"})
	r.ok(err)
	proposer.Close()
	same(r.t, "the head", proposer.Start(), head)
	want := l.wal[main.Origin.Start-ruinOrigin.Start : head-ruinOrigin.Start]
	if got := []byte{}; len(want) > 0 {
		_ = keeper.Follow(ctx, keeper.FollowConfig{Timeline: main.Ref, Route: route, Token: "token", From: main.Origin.Start}, func(_ schemas.LSN, piece []byte) error {
			if got = append(got, piece...); len(got) >= len(want) {
				return io.EOF
			}
			return nil
		})
		same(r.t, "the WAL is the old log's", slices.Equal(got, want), true)
	}
	return main
}

// forked returns how each partition was asked to make a timeline.
func (r *ruin) forked(ref schemas.TimelineRef) []pageserver.BranchOptions {
	found := map[string]pageserver.BranchOptions{}
	for key, options := range r.forks.Range {
		if strings.HasSuffix(key.(string), ref.Timeline.String()) {
			found[key.(string)] = options.(pageserver.BranchOptions)
		}
	}
	return slices.Collect(maps.Values(found))
}
