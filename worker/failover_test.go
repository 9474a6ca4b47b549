package worker

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"go.temporal.io/sdk/activity"
	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/testsuite"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
)

const (
	fromOne     = `{"node": 1}`
	secondaries = `SELECT node FROM secondaries`
)

func TestFailover(t *testing.T) {
	r := newRig(t)
	for name, test := range map[string]func(*rig){
		"SecondaryTakesOverAndIsReplaced":     secondaryTakesOver,
		"NodeThatAnswersIsLeftAlone":          nodeThatAnswersIsLeftAlone,
		"ItWaitsForANodeToGoTo":               failoverWaitsForANode,
		"TargetDiesToo":                       targetDiesToo,
		"TargetThatCannotLoadIsReported":      targetThatCannotLoad,
		"NodeComesBackMidway":                 nodeComesBackMidway,
		"ManyPartitionsAreSpread":             func(r *rig) { manyPartitionsAreSpread(r, activities.FailoverBatch+12) },
		"TenantBeingCreatedFollows":           tenantBeingCreatedFollows,
		"BranchBeingCreatedFollows":           branchBeingCreatedFollows,
		"TenantBeingDeletedStaysDeleted":      tenantBeingDeletedStaysDeleted,
		"MoveIsFinishedByAFailoverToItsGoal":  moveIsFinishedByFailover,
		"MoveIsUndoneByAFailoverElsewhere":    moveIsUndoneByFailover,
		"SourceDiesWhileEndpointsAreNotified": sourceDiesWhileNotifying,
		"LiveNodeIsEmptiedByRelocation":       liveNodeIsEvacuated,
		"DeadNodeIsEmptiedByFailover":         deadNodeIsEvacuated,
		"NodeThatCannotCommitNeedsForce":      evacuationNeedsForce,
	} {
		r.do(t, name, test)
		r.t = t
		r.sql(`UPDATE nodes SET policy = 'Active'`)
	}
}

func (r *rig) lose(node int) {
	r.sql(`UPDATE nodes SET availability = 'offline', lost_at = now() WHERE role = 'pageserver' AND id = $1`, node)
}

// intercept puts a handler in front of a pageserver. Unlike a hook, it may block.
func (r *rig) intercept(node int, handle func(w http.ResponseWriter, request *http.Request, pass http.HandlerFunc)) {
	pass, before := r.node(fmt.Sprint("p", node)), r.value(fmt.Sprint(`SELECT api FROM nodes WHERE role = 'pageserver' AND id = `, node))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) { handle(w, request, pass) }))
	const move = `UPDATE nodes SET api = $2 WHERE role = 'pageserver' AND id = $1`
	r.sql(move, node, server.URL)
	r.t.Cleanup(func() {
		server.Close()
		_, err := r.db.Exec(context.Background(), move, node, before)
		r.ok(err)
	})
}

// failOverAt loses a node, and fails shop over in the catalog, at the first request with
// the prefix. That request gets an error with the code.
func (r *rig) failOverAt(prefix string, code schemas.Code, from, to schemas.NodeID) {
	var once sync.Once
	r.on(func(request string) (err error) {
		if strings.HasPrefix(request, prefix) {
			once.Do(func() {
				r.lose(int(from))
				dependents, _ := r.catalog.Dependents(r.t.Context(), from, 10)
				for _, p := range dependents {
					if moved, err := r.catalog.FailOver(r.t.Context(), schemas.FailoverInput{Node: from}, p.Ref, to); !moved {
						r.t.Errorf("%s did not fail over: %v", p.Ref, err)
					}
				}
				err = schemas.Errorf(code, "it has lost the partition")
			})
		}
		return err
	})
}

// addTenants puts more tenants on p1, with no secondaries.
func (r *rig) addTenants(count int) {
	r.sql(`WITH t AS (
		INSERT INTO tenants (id, name, state, pg_version, superuser, password, partitions, secondaries)
		SELECT gen_random_uuid(), 't' || i, 'ready', 15, '', '', 1, 0 FROM generate_series(1, $1::integer) i RETURNING id)
		INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot) SELECT id, 0, 1, 1, 1, 1, 1 FROM t`, count)
	r.sql(`ANALYZE tenants, partitions`)
}

// runToEnd follows a workflow through the runs that continue it.
func (r *rig) runToEnd(name schemas.WorkflowName, input string) error {
	for {
		if err := r.run(name, input); !workflow.IsContinueAsNewError(err) {
			return err
		}
	}
}

func secondaryTakesOver(r *rig) {
	r.lose(1)
	r.ok(r.run(schemas.WorkflowFailover, fromOne))
	r.expectRequests("pcs", "p2 PUT location attached@2", "c1 PUT route p2@2")
	r.expectRows(placement, "2@2,2@2")
	r.expectRows(secondaries, "3")
	r.expectRows(`SELECT node FROM pending_locations`, "1 3")

	// A second run, as from the Temporal UI, finds nothing to do.
	r.ok(r.run(schemas.WorkflowFailover, fromOne))
	r.expectRequests("pcs")
}

func nodeThatAnswersIsLeftAlone(r *rig) {
	r.fails(r.run(schemas.WorkflowFailover, fromOne), "pageserver 1 is not offline")
	r.fails(r.run(schemas.WorkflowFailover, `{"node": 9, "force": true}`), "there is no pageserver 9")
	r.ok(r.run(schemas.WorkflowFailover, `{"node": 1, "automatic": true}`))
	r.sql(`UPDATE nodes SET availability = 'offline', lost_at = NULL WHERE role = 'pageserver' AND id = 1`) // The controller has doubts.
	r.ok(r.run(schemas.WorkflowFailover, `{"node": 1, "automatic": true}`))
	r.expectRows(placement, "1@1,1@1")

	r.sql(`UPDATE nodes SET availability = 'active'`)
	r.ok(r.run(schemas.WorkflowFailover, `{"node": 1, "force": true}`))
	r.expectRows(placement, "2@2,2@2")
}

func failoverWaitsForANode(r *rig) {
	r.lose(1)
	r.lose(2)
	r.sql(`UPDATE nodes SET policy = 'Decommissioning' WHERE role = 'pageserver' AND id = 3`)
	_, err := activities.New(r.catalog, "token").AttachElsewhere(r.t.Context(), schemas.FailoverInput{Node: 1}, true)
	r.fails(err, "waiting for a pageserver")
	r.expectRows(placement, "1@1,1@1")

	r.prepare = func(env *testsuite.TestWorkflowEnvironment) {
		env.SetOnActivityStartedListener(func(info *activity.Info, _ context.Context, _ converter.EncodedValues) {
			if info.Attempt == 3 {
				r.sql(`UPDATE nodes SET policy = 'Active'`)
			}
		})
	}
	defer func() { r.prepare = nil }()
	r.ok(r.run(schemas.WorkflowFailover, fromOne))
	r.expectRows(placement, "3@2,3@2")
}

func targetDiesToo(r *rig) {
	r.lose(1)
	r.intercept(2, func(_ http.ResponseWriter, request *http.Request, _ http.HandlerFunc) {
		_, _ = io.Copy(io.Discard, request.Body) // Or the server would not see the caller leave.
		r.lose(2)
		<-request.Context().Done()
	})
	r.ok(r.run(schemas.WorkflowFailover, fromOne))
	losses, err := r.catalog.Losses(r.t.Context())
	if err != nil || len(losses) != 1 || losses[0].Node != 2 {
		r.t.Fatalf("the controller would fail over from %v (%v), want 2", losses, err)
	}
	r.ok(r.run(schemas.WorkflowFailover, `{"node": 2, "automatic": true}`))
	r.expectRequests("pc", "p3 PUT location attached@3", "c1 PUT route p3@3")
}

func targetThatCannotLoad(r *rig) {
	r.lose(1)
	r.refuse(schemas.CodeBroken, "p2")
	r.fails(r.run(schemas.WorkflowFailover, fromOne), "pageserver 2 has not loaded")
	r.expectOneHolder("2")
}

func nodeComesBackMidway(r *rig) {
	r.addTenants(activities.FailoverBatch)
	r.lose(1)
	r.on(func(string) error {
		r.sql(`UPDATE nodes SET availability = 'active'`)
		return nil
	})
	r.ok(r.run(schemas.WorkflowFailover, fromOne))
	r.expectRows(`SELECT count(*) BETWEEN 1 AND 16 FROM partitions WHERE node <> 1`, "true") // Those that were in flight.
	r.expectRows(`SELECT tenant_id FROM partitions WHERE node <> 1 EXCEPT SELECT tenant_id FROM pending_locations WHERE node = 1`, "")
}

func manyPartitionsAreSpread(r *rig, count int) {
	r.addTenants(count - 1)
	var inFlight atomic.Int32
	for node := 2; node <= 3; node++ {
		r.intercept(node, func(w http.ResponseWriter, request *http.Request, pass http.HandlerFunc) {
			if inFlight.Add(1) > 16 {
				r.t.Error("more than 16 loads are in flight")
			}
			defer inFlight.Add(-1)
			pass(w, request)
		})
	}
	r.lose(1)
	r.ok(r.runToEnd(schemas.WorkflowFailover, fromOne))
	r.expectRows(`SELECT abs(count(*) - (SELECT count(*) / 2 FROM partitions)) <= 1 FROM partitions WHERE ballot = 2 GROUP BY node`, "true true")
	r.expectRows(`SELECT count(*) FROM pending_locations WHERE node = 1`, fmt.Sprint(count))
}

func tenantBeingCreatedFollows(r *rig) {
	r.failOverAt("c1 POST initdb", schemas.CodeStale, 2, 3)
	r.ok(r.run(schemas.WorkflowCreateTenant, `{"name": "b", "secondaries": 0}`))
	r.expectRows(placement, "1@1,1@1 3@2,3@2")
	r.expectRows(branches, "main:ready main:ready")
}

func branchBeingCreatedFollows(r *rig) {
	r.failOverAt("p1 PUT branch", schemas.CodeStale, 1, 2)
	r.ok(r.run(schemas.WorkflowCreateBranch, newDev))
	r.expectRequests("p", "p1 PUT branch 0/3000000@1", "p2 PUT branch 0/3000000@2")
}

func tenantBeingDeletedStaysDeleted(r *rig) {
	planned, err := r.catalog.Dependents(r.t.Context(), 1, 1)
	r.ok(err)
	r.failOverAt("c1 DELETE", schemas.CodeUnavailable, 1, 2)
	r.ok(r.run(schemas.WorkflowDeleteTenant, `{"tenant": "shop"}`))
	r.expectRequests("p", "p2 PUT location detached@3")

	if moved, err := r.catalog.FailOver(r.t.Context(), schemas.FailoverInput{Node: 2, Force: true}, planned[0].Ref, 3); moved || err != nil {
		r.t.Errorf("a late failover attached a deleted tenant: %v", err)
	}
	r.ok(r.run(schemas.WorkflowFailover, `{"node": 2, "force": true}`))
	r.expectRows(`SELECT node FROM txns WHERE state = 'open'`, "")
}

func moveIsFinishedByFailover(r *rig) {
	r.failOverAt("p3 POST warm", schemas.CodeConflict, 1, 3)
	r.ok(r.run(schemas.WorkflowRelocate, toThree))
	r.expectRequests("c", "c1 PUT route p3@2")
	r.expectOneHolder("3")

	// After the cut-over, only the readers have to move.
	r.sql(`UPDATE nodes SET availability = 'active'`)
	r.failOverAt("p2 PUT location moving", schemas.CodeUnavailable, 3, 2)
	r.ok(r.run(schemas.WorkflowRelocate, `{"tenant": "shop", "to": 2}`))
	r.expectRows(placement, "2@3,2@3")
	r.expectOneHolder("2")
}

func moveIsUndoneByFailover(r *rig) {
	r.failOverAt("p3 POST warm", schemas.CodeUnavailable, 1, 2)
	r.fails(r.run(schemas.WorkflowRelocate, toThree), "a failover has moved partition 0")
	r.expectRows(placement, "2@2,2@2")

	// The target dies after the cut-over. The source has gone on serving, and takes the txn back.
	r.ok(r.catalog.CutOver(r.t.Context(), r.claimMove()))
	r.lose(3)
	r.ok(r.run(schemas.WorkflowFailover, `{"node": 3}`))
	r.expectRequests("c", "c1 PUT route p2@4")
	r.expectOneHolder("2")
	r.ok(r.start(schemas.WorkflowSettle, fmt.Sprintf(`{"run": %q}`, r.value(`SELECT run_id FROM claims WHERE released_at IS NULL`))))
	r.expectRows(placement, "2@4,2@4")

	// An undo that is under way must not hand the partition back to a source that has died.
	r.sql(`UPDATE nodes SET availability = 'active'; DELETE FROM claims`)
	r.ok(r.catalog.CutOver(r.t.Context(), r.claimMove()))
	_, err := r.catalog.Abort(r.t.Context(), "mover")
	r.ok(err)
	r.lose(2)
	r.ok(r.start(schemas.WorkflowFailover, `{"node": 2}`))
	r.ok(r.start(schemas.WorkflowSettle, `{"run": "mover"}`))
	r.expectRows(placement, "3@5,3@5")
	r.expectOneHolder("3")
}

func sourceDiesWhileNotifying(r *rig) {
	refusals := 3
	r.on(func(request string) error {
		if strings.HasPrefix(request, "c1") && refusals > 0 {
			refusals--
			r.lose(1)
			return schemas.Errorf(schemas.CodeUnavailable, "not yet")
		}
		return nil
	})
	r.ok(r.run(schemas.WorkflowRelocate, toThree))
	r.expectOneHolder("3")
	r.expectRows(`SELECT node FROM pending_locations`, "1")
}

func (r *rig) retire(node int) {
	r.sql(`UPDATE nodes SET policy = 'Decommissioning' WHERE role = 'pageserver' AND id = $1`, node)
}

func liveNodeIsEvacuated(r *rig) {
	r.fails(r.run(schemas.WorkflowEvacuate, fromOne), "would be filled again")
	r.retire(1)
	r.ok(r.run(schemas.WorkflowEvacuate, fromOne))
	r.expectRows(`SELECT phase FROM claims WHERE workflow = 'Relocate'`, "finished")
	r.expectRows(placement, "2@2,2@2")
	r.expectRows(secondaries, "3")
	r.fails(r.run(schemas.WorkflowRelocate, `{"tenant": "shop", "to": 1}`), "whose policy is Decommissioning")
}

func deadNodeIsEvacuated(r *rig) {
	r.retire(1)
	r.retire(3)
	r.lose(1)
	r.ok(r.run(schemas.WorkflowEvacuate, fromOne))
	r.expectRequests("p", "p2 PUT location attached@2")
	r.expectRows(secondaries, "")
}

func evacuationNeedsForce(r *rig) {
	r.retire(1)
	r.refuse(schemas.CodeUnauthorized, "p1 POST commit")
	r.fails(r.run(schemas.WorkflowEvacuate, fromOne), "failover 1 --force")
	r.expectRows(placement, "1@1,1@1")
	r.ok(r.run(schemas.WorkflowEvacuate, `{"node": 1, "force": true}`))
	r.expectRows(placement, "2@2,2@2")
}
