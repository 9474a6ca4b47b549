package worker

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/testsuite"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	nodeOne  = `{"node": 1}`
	policies = `SELECT id || ':' || policy FROM nodes WHERE role = 'pageserver' AND policy <> 'Active'`
)

func TestDecommission(t *testing.T) {
	r := newRig(t)
	r.withStore(t, "RevokesThenWaitsThenAcknowledges", decommissionKeepsItsOrder)
	r.withStore(t, "WaitsForTheOperator", decommissionWaitsForTheOperator)
	r.withStore(t, "OfALiveNodeThatCannotCommit", decommissionOfARevokedNode)
	r.withStore(t, "IsUndoneIfTheHookFails", decommissionWithFailingHooks)
	r.withStore(t, "RefusesTheLastAndTheUnknown", decommissionRefusals)
	r.withStore(t, "IsTakenOverFromADeadRun", decommissionIsTakenOver)
}

func (s *storeRig) revokeBy(r activities.Revocation) {
	s.useStore(s.store)
	s.options = append(s.options, activities.WithRevocation(r))
}

func (s *storeRig) decommission(input string) error {
	s.sql(`UPDATE decommissions SET run_id = gen_random_uuid()::text`) // The test suite gives every run the same id.
	return s.run(schemas.WorkflowDecommission, input)
}

// hang takes pageserver 1 offline with an upload in its open txn, and returns that key.
func (s *storeRig) hang() string {
	s.sql(`UPDATE nodes SET availability = 'offline', lost_at = now() WHERE role = 'pageserver' AND id = 1`)
	return s.plant(s.folder(s.txn) + "upload")
}

// at acts in the next run, at a time that only a wait reaches.
func (s *storeRig) at(delay time.Duration, act func(*testsuite.TestWorkflowEnvironment)) {
	s.prepare = func(env *testsuite.TestWorkflowEnvironment) {
		s.prepare = nil
		env.RegisterDelayedCallback(func() { act(env) }, delay)
	}
}

func (s *storeRig) expectRetired() {
	s.t.Helper()
	s.expectRows(policies, "1:Decommissioned")
	s.expectRows(`SELECT id FROM txns WHERE node = 1 AND state <> 'garbage_collected'`, "")
	s.expectRows(`SELECT node FROM pending_locations WHERE node = 1 UNION SELECT node FROM decommissions WHERE held`, "")
	s.expectKeys(s.Needs())
}

func decommissionKeepsItsOrder(s *storeRig) {
	ctx, upload, log := s.t.Context(), s.hang(), filepath.Join(s.t.TempDir(), "log")
	hook := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
		body, _ := io.ReadAll(request.Body)
		same(s.t, "the webhook's request", request.Header.Get("Authorization")+string(body), `Bearer key{"role":"pageserver","node_id":1}`)
		s.expectRows(`SELECT node FROM partitions UNION SELECT node FROM secondaries`, "2 3")
	}))
	defer hook.Close()
	s.t.Setenv("VARVE_TOKEN", "the worker's own")
	command := fmt.Sprintf(`echo "$1 $VARVE_NODE_ID$VARVE_TOKEN" >> '%s'`, log)
	s.revokeBy(activities.Revocation{Command: schemas.Secret(command), Webhook: schemas.Secret(hook.URL), WebhookToken: "key", Delay: 100 * time.Hour})
	var waited bool
	s.at(99*time.Hour, func(env *testsuite.TestWorkflowEnvironment) {
		waited = true
		s.expectRows(`SELECT state FROM txns WHERE id = 4`, "reject_pending")
		s.expectKeys(s.store.Keys(""), []string{upload})
		env.CancelWorkflow() // It is too late for that.
	})
	s.ok(s.decommission(nodeOne))
	s.expectRetired()
	ran, err := os.ReadFile(log)
	s.ok(err)
	same(s.t, "the command's arguments", string(ran), "1 1\n")
	same(s.t, "whether it waited", waited, true)

	s.fails(s.catalog.Register(ctx, schemas.RolePageserver, schemas.Node{ID: 1}), "decommissioned")
	_, err = s.catalog.BeginTxn(ctx, schemas.BeginTxn{Partition: s.ref, Node: 1, Ballot: 2, Session: "back"})
	s.fails(err, "does not hold")
	for _, placement := range []string{`UPDATE partitions SET node = 1`, `INSERT INTO secondaries SELECT tenant_id, 0, 1 FROM partitions`} {
		_, err = s.db.Exec(ctx, placement)
		s.fails(err, "takes no partition")
	}
	s.fails(s.decommission(nodeOne), "already been decommissioned")
}

func decommissionWaitsForTheOperator(s *storeRig) {
	upload := s.hang()
	s.at(100*time.Hour, (*testsuite.TestWorkflowEnvironment).CancelWorkflow)
	if err := s.decommission(nodeOne); !temporal.IsCanceledError(err) {
		s.t.Fatalf("got %v, want it cancelled", err)
	}
	s.expectRows(policies, "")

	s.at(100*time.Hour, func(env *testsuite.TestWorkflowEnvironment) {
		s.expectRows(policies, "1:Decommissioning")
		s.expectRows(`SELECT state FROM txns WHERE id = 4`, "reject_pending")
		s.expectKeys(s.store.Keys(""), []string{upload})
		env.SignalWorkflow(schemas.SignalCredentialsRevoked, nil)
	})
	s.ok(s.decommission(nodeOne))
	s.expectRetired()
}

func decommissionOfARevokedNode(s *storeRig) {
	s.refuse(schemas.CodeUnavailable, "p1 POST commit")
	s.revokeBy(activities.Revocation{Command: "exit 1"})
	s.ok(s.decommission(`{"node": 1, "credentials_revoked": true}`))
	s.expectRetired()
}

func decommissionWithFailingHooks(s *storeRig) {
	upload := s.hang()
	login := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if request.URL.Path != "/login" {
			http.Redirect(w, request, "/login", http.StatusFound)
		}
	}))
	defer login.Close()
	closed := httptest.NewServer(nil)
	closed.Close()
	for words, revocation := range map[string]activities.Revocation{
		"exit status 3":  {Command: "echo hunter2; exit 3"},
		"status 302":     {Webhook: schemas.Secret(login.URL + "/hunter2")},
		"cannot reach t": {Webhook: schemas.Secret(closed.URL + "/hunter2")},
	} {
		s.revokeBy(revocation)
		err := s.decommission(nodeOne)
		s.fails(err, words)
		same(s.t, "whether the error gives a secret away", strings.Contains(err.Error(), "hunter2"), false)
		s.expectRows(policies, "")
		s.vacuum()
		s.expectKeys(s.Needs(), []string{upload})
	}
}

func holderOf(run string) catalog.Holder {
	return catalog.Holder{ID: catalog.ClaimID(run), Operation: schemas.OperationID("op-" + run), Workflow: schemas.WorkflowDecommission}
}

func decommissionRefusals(s *storeRig) {
	ctx := s.t.Context()
	s.fails(s.decommission(`{}`), `"node" is missing`)
	s.fails(s.decommission(`{"node": 9}`), "there is no pageserver 9 (pageservers: 1, 2, 3)")
	for round := range 20 {
		var racers sync.WaitGroup
		outcomes := make([]error, 6) // Two for each pageserver.
		run := func(i int) catalog.Holder { return holderOf(fmt.Sprint(round, "-", i)) }
		for i := range outcomes {
			racers.Go(func() { _, outcomes[i] = s.catalog.ClaimPageserver(ctx, run(i), schemas.NodeID(i/2+1)) })
		}
		racers.Wait()
		s.expectRows(`SELECT count(*) FROM nodes WHERE role = 'pageserver' AND policy = 'Active'`, "1")
		for i, err := range outcomes {
			switch {
			case err == nil:
				_, err = s.catalog.RestorePageserver(ctx, run(i).ID)
				s.ok(err)
			case outcomes[i^1] == nil:
				s.fails(err, "is being decommissioned by operation "+string(run(i^1).Operation))
			default:
				s.fails(err, "the last one")
			}
		}
	}
	s.sql(`UPDATE nodes SET availability = 'offline' WHERE id <> 1`)
	s.fails(s.decommission(nodeOne), "the last one")
}

func decommissionIsTakenOver(s *storeRig) {
	ctx := s.t.Context()
	s.hang()
	claim := func(run string) catalog.ClaimID {
		d, err := s.catalog.ClaimPageserver(ctx, holderOf(run), 1)
		s.ok(err)
		_, err = s.catalog.BeginRevocation(ctx, d.ID)
		s.ok(err)
		_, err = s.catalog.AbandonDecommission(ctx, d.ID)
		s.ok(err)
		return d.ID
	}
	// It still has the partition, so this one is undone, and its late steps are refused.
	early := claim("early")
	s.expectRows(policies, "")
	s.fails(s.catalog.RecordRevocation(ctx, early), "is undone")
	s.fails(s.catalog.RetirePageserver(ctx, early), "is undone")
	_, err := s.catalog.ClaimPageserver(ctx, holderOf("early"), 1)
	s.ok(err)
	s.expectRows(policies, "")

	s.ok(s.run(schemas.WorkflowFailover, nodeOne))
	late := claim("late")
	s.expectRows(policies, "1:Decommissioning")
	s.fails(s.catalog.RetirePageserver(ctx, late), "is revoking")
	s.revokeBy(activities.Revocation{Command: "true"})
	s.ok(s.start(schemas.WorkflowDecommission, nodeOne))
	_, err = s.catalog.RestorePageserver(ctx, late)
	s.ok(err)
	s.expectRetired()
}
