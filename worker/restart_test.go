package worker

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.temporal.io/sdk/testsuite"

	keeper "github.com/pgvarve/varve/services/safekeeper/client"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/worker/internal/steptest"
)

func TestRollingRestart(t *testing.T) {
	r := newRig(t)
	for name, test := range map[string]func(*fleet){
		"EachIsDrainedRestartedAndFilled":    eachIsDrainedRestartedAndFilled,
		"DrainThatTimesOutIsNotFatal":        drainTimesOut,
		"FillThatTimesOutIsCancelled":        fillTimesOut,
		"OnlyNodeIsRestartedAllTheSame":      onlyNodeIsRestarted,
		"NodeThatStaysDownEndsIt":            nodeThatStaysDownEndsIt,
		"CommandIsTheWorkersAndStaysSecret":  commandIsTheWorkers,
		"SafekeeperWaitsForItsQuorum":        safekeeperWaitsForItsQuorum,
		"EarlierStartIsNotTakenForItsReturn": earlierStartIsNoReturn,
		"AnotherDrainIsWaitedFor":            anotherDrainIsWaitedFor,
		"CrashInTheDrainIsNotTheRestart":     crashInTheDrainIsNotTheRestart,
	} {
		r.withFleet(t, name, test)
	}
	t.Run("Faults", func(t *testing.T) {
		steptest.Sweep(t, func(t *testing.T, fault *steptest.Fault) {
			r.withFleet(t, "shop", func(f *fleet) { restartWithAFault(f, fault) })
		}, steptest.CancelAfter, steptest.LostReply)
	})
}

// restartBy gives the worker a webhook that calls restart.
func (f *fleet) restartBy(restart func(schemas.Role, schemas.NodeID)) {
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
		var body struct {
			Role schemas.Role   `json:"role"`
			Node schemas.NodeID `json:"node_id"`
		}
		if err := json.NewDecoder(request.Body).Decode(&body); err != nil || request.Header.Get("Authorization") != "Bearer own" {
			f.t.Errorf("the webhook got %v, %v", request.Header, err)
		}
		restart(body.Role, body.Node)
	}))
	f.t.Cleanup(server.Close)
	f.options = []activities.Option{activities.WithRestarter(activities.Restarter{Webhook: schemas.Secret(server.URL), WebhookToken: "own"})}
}

func (f *fleet) restarts(input, restarted string, warnings ...string) {
	f.t.Helper()
	var report schemas.RestartReport
	f.ok(f.run(schemas.WorkflowRollingRestart, input))
	f.ok(f.env.GetWorkflowResult(&report))
	if fmt.Sprint(report.Restarted) != restarted || len(report.Warnings) != len(warnings) {
		f.t.Fatalf("got %+v, want %s and %q", report, restarted, warnings)
	}
	for i, warning := range warnings {
		if !strings.Contains(report.Warnings[i], warning) {
			f.t.Errorf("got the warning %q, want %q", report.Warnings[i], warning)
		}
	}
}

func eachIsDrainedRestartedAndFilled(f *fleet) {
	f.place("a b c", 1, 2)
	f.place("d e", 2, 3)
	f.restartBy(func(role schemas.Role, node schemas.NodeID) {
		f.expectRows(policies, fmt.Sprint(node, ":PauseForRestart"))
		f.expectRows(fmt.Sprint(`SELECT tenant_id FROM partitions WHERE `, node, ` IN (node, route_node)`), "")
		f.register(role, node)
	})
	f.restarts(`{}`, "[1 2 3]")
	f.expectRows(loads, "1:2 2:2 3:2")
	f.expectRows(policies, "")

	f.setPolicy(3, schemas.PolicyPause)
	f.restarts(`{"nodes": [3]}`, "[3]")
	f.expectRows(policies, "3:Pause")
	f.expectRows(loads, "1:3 2:3 3:0")
}

func drainTimesOut(f *fleet) {
	f.warm("shop", 0)
	f.restartBy(f.register)
	f.restarts(`{"nodes": [1], "drain_timeout": "2s"}`, "[1]", "the drain of pageserver 1 was cancelled after 2s")
	f.expectRows(policies, "")
}

func fillTimesOut(f *fleet) {
	f.place("a b", 1, 3)
	f.setPolicy(2, schemas.PolicyPause)
	f.restartBy(f.register)
	f.refuse(schemas.CodeUnavailable, "p3 POST warm")
	f.restarts(`{"nodes": [3], "fill_timeout": "2s"}`, "[3]", "the fill of pageserver 3 was cancelled after 2s", "the final rebalance was cancelled")
	f.expectRows(policies, "2:Pause")
	f.expectRows(loads, "1:3 2:0 3:0")
}

func onlyNodeIsRestarted(f *fleet) {
	f.lose(2)
	f.retire(3)
	f.restartBy(f.register)
	f.restarts(`{}`, "[1]", "no other is online", "left out pageserver 2, for it is offline", "left out pageserver 3, for its policy is Decommissioning")
}

func nodeThatStaysDownEndsIt(f *fleet) {
	f.restartBy(func(_ schemas.Role, node schemas.NodeID) { same(f.t, "the node that is restarted", node, 1) })
	f.fails(f.run(schemas.WorkflowRollingRestart, `{"restart_timeout": "1s"}`), "Wait until pageserver 1 is back")
	f.expectRows(policies, "")
}

func commandIsTheWorkers(f *fleet) {
	f.fails(f.run(schemas.WorkflowRollingRestart, `{}`), "give every worker --restart-command")
	f.fails(f.run(schemas.WorkflowRollingRestart, `{"command": "true"}`), `no field "command"`)
	f.fails(f.run(schemas.WorkflowRollingRestart, `{"role": "pageserver; true"}`), "give pageserver or safekeeper")
	f.expectRows(holders, "shop:1")

	out := filepath.Join(f.t.TempDir(), "out")
	command := `echo "$VARVE_NODE_ROLE $VARVE_NODE_ID $VARVE_NODE_HOST" >'` + out + `'; echo hunter2 >&2; exit 3`
	f.options = []activities.Option{activities.WithRestarter(activities.Restarter{Command: schemas.Secret(command)})}
	err := f.run(schemas.WorkflowRollingRestart, `{"nodes": [3]}`)
	f.fails(err, "the restart command failed (exit status 3)")
	same(f.t, "its text or output is in the error", strings.Contains(err.Error(), "hunter2"), false)
	f.expectRows(policies, "")
	said, err := os.ReadFile(out)
	f.ok(err)
	same(f.t, "its variables", string(said), "pageserver 3 127.0.0.1\n")
}

// quorum is three safekeepers of shop/main. One that restarts is behind for some looks.
type quorum struct {
	mu     sync.Mutex
	behind map[schemas.NodeID]int // How many more listings show it so.
	listed func()                 // If set, it is called at each listing.
}

func (f *fleet) newQuorum() *quorum {
	q := &quorum{behind: map[schemas.NodeID]int{}}
	var ref schemas.TimelineRef
	f.ok(f.db.QueryRow(f.t.Context(), `SELECT tenant_id, id FROM timelines`).Scan(&ref.Tenant, &ref.Timeline))
	for id := schemas.NodeID(1); id <= 3; id++ {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
			q.mu.Lock()
			defer q.mu.Unlock()
			if q.listed != nil {
				q.listed()
			}
			status := keeper.Status{FlushLSN: 200, CommitLSN: 200, Proposers: 1}
			if q.behind[id] > 0 && request.URL.Path == "/v1/timelines" {
				q.behind[id]--
				status.FlushLSN, status.CommitLSN = 100, 100
			}
			_ = json.NewEncoder(w).Encode(keeper.Listing{Timelines: []keeper.Report{{Timeline: ref, Status: status}}})
		}))
		const move = `UPDATE nodes SET api = $2 WHERE role = 'safekeeper' AND id = $1`
		before := f.value(fmt.Sprint(`SELECT api FROM nodes WHERE role = 'safekeeper' AND id = `, id))
		f.sql(move, id, server.URL)
		f.t.Cleanup(func() {
			server.Close()
			_, err := f.db.Exec(context.Background(), move, id, before)
			f.ok(err)
		})
	}
	return q
}

func safekeeperWaitsForItsQuorum(f *fleet) {
	q := f.newQuorum()
	q.behind[3] = 3
	f.restartBy(func(role schemas.Role, node schemas.NodeID) {
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.behind[1]+q.behind[2]+q.behind[3] > 0 {
			f.t.Errorf("%s %d is restarted while another is behind: %v", role, node, q.behind)
		}
		q.behind[node] = 2
		f.register(role, node)
	})
	f.restarts(`{"role": "safekeeper"}`, "[1 2 3]")
	same(f.t, "looks for which the last is still behind", q.behind[3], 0)

	f.sql(`UPDATE nodes SET availability = 'offline' WHERE role = 'safekeeper' AND id = 2`)
	f.restartBy(func(schemas.Role, schemas.NodeID) { f.t.Error("two of the quorum are down at once") })
	f.fails(f.run(schemas.WorkflowRollingRestart, `{"role": "safekeeper", "restart_timeout": "1s"}`), "can spare safekeeper 1")
}

// The safekeeper starts during the last look at its quorums, and the webhook has yet to stop it.
func earlierStartIsNoReturn(f *fleet) {
	f.newQuorum().listed = func() { f.register(schemas.RoleSafekeeper, 1) }
	f.restartBy(func(_ schemas.Role, node schemas.NodeID) { same(f.t, "the node that is restarted", node, 1) })
	f.fails(f.run(schemas.WorkflowRollingRestart, `{"role": "safekeeper", "restart_timeout": "1s"}`), "Wait until safekeeper 1 is back")
}

func anotherDrainIsWaitedFor(f *fleet) {
	other, err := f.catalog.BeginJob(f.t.Context(), catalog.Holder{ID: "other", Operation: "other", Workflow: schemas.WorkflowDrain}, 3)
	f.ok(err)
	f.prepare = func(env *testsuite.TestWorkflowEnvironment) {
		env.RegisterDelayedCallback(func() { same(f.t, "the other's end", f.catalog.FinishJob(f.t.Context(), other.ID), nil) }, 6*time.Second)
	}
	f.restartBy(func(role schemas.Role, node schemas.NodeID) {
		f.expectRows(policies, "3:PauseForRestart")
		f.register(role, node)
	})
	f.restarts(`{"nodes": [3]}`, "[3]")

	f.prepare = nil
	_, err = f.catalog.BeginJob(f.t.Context(), catalog.Holder{ID: "endless", Operation: "endless", Workflow: schemas.WorkflowFill}, 3)
	f.ok(err)
	f.restartBy(f.register)
	f.restarts(`{"nodes": [3], "drain_timeout": "10s"}`, "[3]", "busy with Fill")
}

// The first call of the webhook fails, so the restart is still due.
func crashInTheDrainIsNotTheRestart(f *fleet) {
	var calls atomic.Int32
	f.at("p2 POST warm", func() { f.restartNode(1) })
	f.restartBy(func(role schemas.Role, node schemas.NodeID) {
		if calls.Add(1) == 1 {
			panic(http.ErrAbortHandler)
		}
		f.register(role, node)
	})
	f.restarts(`{"nodes": [1]}`, "[1]")
	same(f.t, "calls", calls.Load(), 2)
	f.expectRows(policies, "")
}

// No fault restarts a node twice, or leaves it a policy. Nor does a step that lands late.
func restartWithAFault(f *fleet, fault *steptest.Fault) {
	var restarts atomic.Int32
	f.restartBy(func(role schemas.Role, node schemas.NodeID) { restarts.Add(1); f.register(role, node) })
	completed := f.disturbed(fault, schemas.WorkflowRollingRestart, `{"nodes": [3]}`)
	before := restarts.Load()
	if before > 1 || completed && before == 0 {
		f.t.Errorf("it was restarted %d times", before)
	}
	if before > 0 { // The late wait for a restart that never came would only take time.
		f.lateAttemptsChangeNothing(fault)
	}
	same(f.t, "restarts", restarts.Load(), before)
	f.expectRows(policies, "")
}
