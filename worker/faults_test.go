package worker

import (
	"fmt"
	"strings"
	"testing"

	"go.temporal.io/sdk/interceptor"
	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/testsuite"
	sdk "go.temporal.io/sdk/worker"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/worker/internal/steptest"
)

// disturbed runs a workflow with a fault, and settles what a termination leaves, as the
// controller would. It requires that only a cancel or a termination keeps the run from success.
func (r *rig) disturbed(f *steptest.Fault, workflow schemas.WorkflowName, input string) (completed bool) {
	r.t.Helper()
	r.prepare = func(env *testsuite.TestWorkflowEnvironment) {
		env.SetWorkerOptions(sdk.Options{
			Interceptors:             []interceptor.WorkerInterceptor{activities.Interceptor(), f.Interceptor(env)},
			DeadlockDetectionTimeout: testTimeout,
		})
	}
	err := r.run(workflow, input)
	r.prepare = nil
	switch {
	case f.Kind == steptest.Terminate:
		for run := range strings.FieldsSeq(r.value(`SELECT run_id FROM claims WHERE released_at IS NULL`)) {
			r.ok(r.start(schemas.WorkflowSettle, fmt.Sprintf(`{"run": %q}`, run)))
		}
	case !f.Cancels() || !temporal.IsCanceledError(err):
		r.ok(err)
	}
	return err == nil
}

// sweep runs a case for each fault at each step.
func (r *rig) sweep(t *testing.T, name string, test func(*rig, *steptest.Fault)) {
	t.Run(name, func(t *testing.T) {
		steptest.Sweep(t, func(t *testing.T, f *steptest.Fault) { r.do(t, "shop", func(r *rig) { test(r, f) }) })
	})
}

const wholeState = `
	SELECT concat_ws(' ', t.name, t.state, node, ballot, route_node, route_ballot, last_txn,
	                 ARRAY(SELECT node FROM secondaries s WHERE s.tenant_id = t.id ORDER BY node),
	                 ARRAY(SELECT name || state FROM timelines l WHERE l.tenant_id = t.id ORDER BY name))
	FROM partitions p JOIN tenants t ON t.id = p.tenant_id`

// lateAttemptsChangeNothing also requires that no claim comes back.
func (r *rig) lateAttemptsChangeNothing(f *steptest.Fault) {
	r.t.Helper()
	before := r.value(wholeState)
	f.RunLate()
	r.expectRows(wholeState, before)
}

// expectOneHolder requires that the txn and the readers are on one node, and that it knows or will be told.
func (r *rig) expectOneHolder(node string) {
	r.t.Helper()
	r.expectRows(`SELECT node FROM partitions WHERE node = route_node AND ballot = route_ballot`, node)
	r.expectRows(`SELECT node FROM txns JOIN partitions USING (node, ballot) WHERE state = 'open' UNION SELECT node FROM partitions WHERE ballot = 1`, node)
	r.expectRows(`SELECT node FROM secondaries JOIN partitions USING (node)`, "")
	pending, ballot := r.value(`SELECT node FROM pending_locations JOIN partitions USING (node)`), r.value(`SELECT ballot FROM partitions`)
	r.mu.Lock()
	defer r.mu.Unlock()
	if told := r.locations["p"+node]; pending == "" && (told.Mode != schemas.Attached || told.Moving || fmt.Sprint(told.Ballot) != ballot) {
		r.t.Errorf("pageserver %s holds ballot %s, but was last told %+v", node, ballot, told)
	}
}

func TestFaultAtEachStep(t *testing.T) {
	r := newRig(t)
	r.sweep(t, "Relocate", func(r *rig, f *steptest.Fault) {
		completed := r.disturbed(f, schemas.WorkflowRelocate, toThree)
		if completed || r.value(`SELECT run_id FROM claims WHERE workflow = 'Relocate' AND phase = 'finished'`) != "" {
			r.expectOneHolder("3")
		} else {
			r.expectOneHolder("1")
		}
		r.expectRows(`SELECT node FROM secondaries`, "2")
		r.lateAttemptsChangeNothing(f)
	})
	r.sweep(t, "Failover", func(r *rig, f *steptest.Fault) {
		r.lose(1)
		if !r.disturbed(f, schemas.WorkflowFailover, fromOne) {
			r.ok(r.run(schemas.WorkflowFailover, fromOne)) // As the controller does, if anything is left.
		}
		r.expectOneHolder("2")
		r.expectRows(placement, "2@2,2@2")
		r.expectRows(`SELECT node FROM secondaries`, "3")

		// The node comes back, and is given the partition again. Nothing late may take it away.
		r.sql(`UPDATE nodes SET availability = 'active'`)
		r.ok(r.run(schemas.WorkflowRelocate, `{"tenant": "shop", "to": 1}`))
		r.lateAttemptsChangeNothing(f)
	})
	r.sweep(t, "CreateBranch", func(r *rig, f *steptest.Fault) {
		want := "main:ready"
		if r.disturbed(f, schemas.WorkflowCreateBranch, newDev) || r.value(`SELECT run_id FROM claims WHERE workflow = 'CreateBranch' AND phase = 'finished'`) != "" {
			want = "dev:ready main:ready"
		}
		r.expectRows(branches, want)
		r.lateAttemptsChangeNothing(f)
	})
}
