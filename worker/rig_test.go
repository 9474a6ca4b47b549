package worker

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"go.temporal.io/sdk/interceptor"
	"go.temporal.io/sdk/log"
	"go.temporal.io/sdk/testsuite"
	sdk "go.temporal.io/sdk/worker"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/rest"
)

const segmentSize = 16 << 20

// rig runs the real workflows, activities and catalog against nodes that only answer.
// They are p1 to p3, s1 to s3 and c1, and a request reads as "p2 PUT location attached@3".
type rig struct {
	t       *testing.T
	db      *pgxpool.Pool
	catalog *catalog.Catalog
	env     *testsuite.TestWorkflowEnvironment
	options []activities.Option
	prepare func(*testsuite.TestWorkflowEnvironment) // If set, it is called before each run.

	mu        sync.Mutex
	requests  []string
	hook      func(request string) error // Its error is the answer.
	head      schemas.LSN
	located   pageserver.Position    // The answer to every search for a point.
	ingested  map[string]schemas.LSN // A pageserver's position, which each status moves towards head.
	locations map[string]schemas.Location
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, head: 0x300_0000, ingested: map[string]schemas.LSN{}, locations: map[string]schemas.Location{}}
	r.startCatalog(t)
	for role, count := range map[schemas.Role]int{schemas.RolePageserver: 3, schemas.RoleSafekeeper: 3, schemas.RoleCompute: 1} {
		for id := 1; id <= count; id++ {
			server := httptest.NewServer(r.node(fmt.Sprintf("%.1s%d", role, id)))
			t.Cleanup(server.Close)
			r.sql(`INSERT INTO nodes (role, id, api) VALUES ($1, $2, $3)`, role, id, server.URL)
		}
	}
	return r
}

func (r *rig) startCatalog(t *testing.T) {
	url := pgtest.Start(t, "fsync=off").URL
	var err error
	r.catalog, err = catalog.Open(t.Context(), schemas.Secret(url))
	r.ok(err)
	t.Cleanup(r.catalog.Close)
	r.ok(r.catalog.Migrate(t.Context()))
	r.db, err = pgxpool.New(t.Context(), url)
	r.ok(err)
	t.Cleanup(r.db.Close)
}

// do runs a case that starts with the tenant shop on p1, and its secondary on p2.
func (r *rig) do(t *testing.T, name string, test func(*rig)) {
	t.Run(name, func(t *testing.T) {
		r.t = t
		r.on(nil)
		r.sql(`TRUNCATE tenants, pending_safekeeper_ops, decommissions CASCADE; UPDATE nodes SET availability = 'active', policy = 'Active'`)
		r.options, r.prepare = nil, nil
		r.ok(r.run(schemas.WorkflowCreateTenant, `{"name": "shop"}`))
		test(r)
		r.expectRows(`SELECT workflow FROM claims WHERE released_at IS NULL`, "")
	})
}

func (r *rig) on(hook func(request string) error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.hook = hook
}

// refuse answers with an error each request that starts with one of the prefixes.
func (r *rig) refuse(code schemas.Code, prefixes ...string) {
	r.on(func(request string) error {
		if slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(request, prefix) }) {
			return schemas.Errorf(code, "refused %s", request)
		}
		return nil
	})
}

func (r *rig) node(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		body, _ := io.ReadAll(request.Body)
		r.mu.Lock()
		defer r.mu.Unlock()
		what, reply := r.answer(name, request, body)
		line := name + " " + request.Method + " " + what
		if what != "status" { // How often it is polled depends on timing.
			r.requests = append(r.requests, line)
		}
		if r.hook != nil {
			if err := r.hook(line); err != nil {
				rest.WriteError(w, err)
				return
			}
		}
		_ = json.NewEncoder(w).Encode(reply)
	}
}

func (r *rig) answer(node string, request *http.Request, body []byte) (what string, reply any) {
	decode := func(into any) {
		if err := json.Unmarshal(body, into); err != nil {
			r.t.Error(err)
		}
	}
	switch what = path.Base(request.URL.Path); what {
	case "versions":
		return what, []schemas.PGVersion{14, 15}
	case "initdb":
		return what, schemas.LogOrigin{Start: 0x150_0000, SystemID: 7, SegmentSize: segmentSize, PGVersion: 15}
	case "head":
		return what, r.head
	case "warm":
		return what, pageserver.Warmth{Done: true}
	case "commit":
		return what, schemas.ManifestRef{}
	case "routes":
		var route schemas.TenantRoute
		decode(&route)
		return fmt.Sprintf("route p%d@%d", route.Partitions[0].Node.ID, route.Partitions[0].Ballot), nil
	case "location":
		var location schemas.Location
		decode(&location)
		if r.locations[node] = location; location.Moving {
			return fmt.Sprintf("location moving@%d", location.Ballot), nil
		}
		return fmt.Sprintf("location %s@%d", location.Mode, location.Ballot), nil
	case "locate":
		var request pageserver.LocateRequest
		decode(&request)
		return fmt.Sprintf("locate %s to %s", request.At, request.Head), r.located
	case "branch":
		var options pageserver.BranchOptions
		decode(&options)
		return fmt.Sprintf("branch %s@%d", options.At, options.Ballot), schemas.LogOrigin{Start: options.At, SystemID: 7, SegmentSize: segmentSize}
	case "0":
		r.ingested[node] = min(r.ingested[node]+segmentSize, r.head)
		timelines := map[schemas.TimelineID]pageserver.TimelineStatus{{}: {LastRecord: r.ingested[node]}}
		return "status", pageserver.Status{Mode: r.locations[node].Mode, Ballot: r.locations[node].Ballot, Timelines: timelines}
	}
	return "timeline", nil
}

func (r *rig) run(workflow schemas.WorkflowName, input string) error {
	// The test suite gives every run the same id.
	r.sql(`UPDATE claims SET run_id = gen_random_uuid()::text`)
	return r.start(workflow, input)
}

func (r *rig) start(workflow schemas.WorkflowName, input string, more ...any) error {
	var suite testsuite.WorkflowTestSuite
	suite.SetLogger(log.NewStructuredLogger(slog.New(slog.DiscardHandler)))
	env := suite.NewTestWorkflowEnvironment()
	env.SetTestTimeout(testTimeout)
	env.SetWorkerOptions(sdk.Options{
		Interceptors:             []interceptor.WorkerInterceptor{activities.Interceptor()},
		DeadlockDetectionTimeout: testTimeout,
	})
	registerWorkflows(env)
	env.RegisterActivity(activities.New(r.catalog, "token", r.options...))
	if r.prepare != nil {
		r.prepare(env)
	}
	r.mu.Lock()
	r.env, r.requests = env, nil
	r.mu.Unlock()
	env.ExecuteWorkflow(string(workflow), append([]any{json.RawMessage(input)}, more...)...)
	return env.GetWorkflowError()
}

func (r *rig) ok(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) fails(err error, words string) {
	r.t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		r.t.Fatalf("got %v, want a failure with %q", err, words)
	}
}

func (r *rig) sql(statement string, args ...any) {
	r.t.Helper()
	if _, err := r.db.Exec(r.t.Context(), statement, args...); err != nil {
		r.t.Error(err)
	}
}

func (r *rig) value(query string) (got string) {
	r.t.Helper()
	r.ok(r.db.QueryRow(r.t.Context(), `SELECT coalesce(string_agg(v::text, ' ' ORDER BY v), '') FROM (`+query+`) q (v)`).Scan(&got))
	return got
}

func (r *rig) expectRows(query, want string) {
	r.t.Helper()
	if got := r.value(query); got != want {
		r.t.Errorf("%s: got %q, want %q", query, got, want)
	}
}

// expectRequests compares the last run's requests to the nodes whose names start with
// one of the letters. A request that is repeated at once counts once.
func (r *rig) expectRequests(letters string, want ...string) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	got := slices.DeleteFunc(slices.Clone(r.requests), func(line string) bool { return !strings.Contains(letters, line[:1]) })
	if letters == "s" { // They are called in parallel.
		slices.Sort(got)
	}
	if got = slices.Compact(got); !slices.Equal(got, want) {
		r.t.Errorf("requests:\n%s\nwant:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}
