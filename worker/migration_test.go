package worker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"testing"

	"go.temporal.io/sdk/activity"
	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/log"
	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/testsuite"
	sdk "go.temporal.io/sdk/worker"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/worker/internal/steptest"
)

const (
	memberSets = `SELECT name || sk_set::text FROM timelines`
	leaving    = `SELECT id || policy FROM nodes WHERE role = 'safekeeper' AND policy <> 'Active'`
)

func (k keepers) branchOn(name, set string) {
	k.t.Helper()
	k.ok(k.run(schemas.WorkflowCreateBranch, fmt.Sprintf(`{"tenant": "shop", "name": %q, "safekeepers": [%s]}`, name, set)))
}

func nodesTimelinesMove(k keepers) {
	k.branchOn("a", "1, 2, 3")
	k.branchOn("b", "1, 2, 4")
	k.ok(k.run(schemas.WorkflowMigrateSafekeeper, `{"src_sk": 1, "dst_sk": 4, "limit": 1}`))
	k.expectRows(`SELECT count(*) FROM timelines WHERE sk_set = '{2,3,4}'`, "1")
	k.ok(k.run(schemas.WorkflowMigrateSafekeeper, `{"src_sk": 1, "dst_sk": 4}`))
	k.expectRows(memberSets, "a{2,3,4} b{1,2,4} main{2,3,4}")

	// The scheduler puts a new zone before a light load.
	k.sql(`UPDATE nodes SET zone = 'far' WHERE role = 'safekeeper' AND id IN (1, 3)`)
	k.ok(k.run(schemas.WorkflowMigrateSafekeeper, `{"src_sk": 3}`))
	k.expectRows(memberSets, "a{1,2,4} b{1,2,4} main{1,2,4}")

	k.ok(k.run(schemas.WorkflowMigrateTenant, `{"tenant": "shop", "safekeepers": [5, 3]}`))
	k.expectRows(memberSets, "a{3,5} b{3,5} main{3,5}")
}

func stuckTimelineStopsNoOther(k keepers) {
	k.branchOn("a", "1, 4, 5")
	k.refuse(schemas.CodeUnavailable, "s4 PUT configuration", "s5 PUT configuration")
	k.fails(k.run(schemas.WorkflowMigrateTenant, `{"tenant": "shop", "safekeepers": [1, 2]}`), "shop/a")
	k.expectRows(memberSets, "a{1,4,5} main{1,2}")
	k.expectRows(heldChanges, "final")
	k.on(nil)
	k.finishPending()
	k.expectRows(missedOps, "")
}

func deadSafekeeperIsDecommissioned(k keepers) {
	k.branchOn("a", "1, 4, 5")
	_, committed := k.commit(1, 2)
	k.sql(`UPDATE nodes SET availability = 'offline' WHERE role = 'safekeeper' AND id = 1`)
	k.refuse(schemas.CodeUnavailable, "s1")
	k.ok(k.run(schemas.WorkflowDecommissionSafekeeper, `{"node": 1}`))
	k.expectRows(`SELECT name FROM timelines WHERE 1 = ANY(sk_set) OR cardinality(sk_set) <> 3`, "")
	k.expectRows(missedOps, "")
	if start, _ := k.commit(k.timeline("main").Members()[1:]...); start < committed { // Without s2.
		k.t.Errorf("the log ends at %s, but %s was committed", start, committed)
	}
	k.fails(k.catalog.RegisterSafekeeper(k.t.Context(), schemas.Registration{Node: k.direct[1]}), "has been decommissioned")

	k.ok(k.run(schemas.WorkflowDecommissionSafekeeper, `{"node": 2}`))
	k.fails(k.run(schemas.WorkflowDecommissionSafekeeper, `{"node": 3}`), "only 2 would remain")
	k.fails(k.run(schemas.WorkflowDecommissionSafekeeper, `{"node": 9}`), "no safekeeper 9")
	k.expectRows(leaving, "1Decommissioned 2Decommissioned")
}

func (k keepers) disturbDecommission(t *testing.T, f *steptest.Fault) {
	k.reset(t)
	k.disturb(f)
	err := k.run(schemas.WorkflowDecommissionSafekeeper, `{"node": 1}`)
	retired := f.Kind == steptest.None || f.Step == "CompleteDeparture"
	if f.Kind != steptest.Terminate {
		k.expectRows(`SELECT id FROM nodes WHERE leaving_run IS NOT NULL`, "")
		if retired && err != nil || !retired && !temporal.IsCanceledError(err) {
			t.Errorf("it ended with %v", err)
		}
	}
	f.RunLate()
	k.finishPending()
	departures, err := k.catalog.Departures(t.Context())
	k.ok(err)
	for _, d := range departures { // As the controller does.
		_, err := k.catalog.CallOffDeparture(t.Context(), d)
		k.ok(err)
	}
	k.expectRows(leaving, map[bool]string{true: "1Decommissioned"}[retired])
	k.expectRows(heldChanges, "")
	k.expectRows(missedOps, "")
	k.expectRows(`SELECT name FROM timelines WHERE new_sk_set IS NOT NULL`, "")
}

// The activities only count here, so that the run can be a long one.
func TestLongMigrationContinuesAsNewAndKeepsItsLimit(t *testing.T) {
	input, sofar, runs, claimed := json.RawMessage(`{"src_sk": 1, "limit": 2050}`), catalog.Tally{}, 0, 0
	for {
		var suite testsuite.WorkflowTestSuite
		suite.SetLogger(log.NewStructuredLogger(slog.New(slog.DiscardHandler)))

		env := suite.NewTestWorkflowEnvironment()
		env.SetTestTimeout(testTimeout)
		env.SetWorkerOptions(sdk.Options{DeadlockDetectionTimeout: testTimeout})
		registerWorkflows(env)
		batch := 0
		env.RegisterDynamicActivity(func(ctx context.Context, args converter.EncodedValues) (any, error) {
			switch activity.GetInfo(ctx).ActivityType.Name {
			case "ClaimMigration":
				err := args.Get(new(activities.Batch), new(catalog.Selection), &batch)
				claimed += batch
				return batch, err
			case "Tidy":
				return catalog.Tally{Moved: batch}, nil
			}
			return nil, nil
		}, activity.DynamicRegisterOptions{})
		runs++
		env.ExecuteWorkflow(string(schemas.WorkflowMigrateSafekeeper), input, sofar)
		next, continues := errors.AsType[*workflow.ContinueAsNewError](env.GetWorkflowError())
		if !continues {
			if err := env.GetWorkflowResult(&sofar); err != nil || runs != 2 || sofar.Moved != 2050 || claimed != 2050 {
				t.Fatalf("%d runs claimed %d timelines, and ended with %+v (%v)", runs, claimed, sofar, err)
			}
			return
		}
		if err := converter.GetDefaultDataConverter().FromPayloads(next.Input, &input, &sofar); err != nil {
			t.Fatal(err)
		}
	}
}
