package worker

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/testsuite"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/worker/internal/steptest"
)

const nodeTwo = `{"node": 2}`

func TestDrainAndFill(t *testing.T) {
	r := newRig(t)
	for name, test := range map[string]func(*fleet){
		"DrainMovesToWarmSecondariesAndSkipsTheRest": drainMovesToWarmSecondaries,
		"DrainWaitsForASecondaryToWarmUp":            drainWaitsForWarmth,
		"DrainIsBestEffort":                          drainIsBestEffort,
		"DrainCanBePaused":                           drainCanBePaused,
		"BadRequestsFailAtOnce":                      badJobsFailAtOnce,
		"FillTakesTheWarmestUntilBalanced":           fillTakesTheWarmest,
		"NodeRestartsMidway":                         func(f *fleet) { stopsEarly(f, "has restarted", f.restartNode, "") },
		"OperatorSetsThePolicyMidway":                func(f *fleet) { stopsEarly(f, "set to Active", f.reactivate, "") },
		"NodeGoesOfflineMidway":                      func(f *fleet) { stopsEarly(f, "has gone offline", f.silence, "1:Draining 2:Filling") },
		"TargetDiesDuringADrain":                     targetDiesDuringDrain,
		"DrainedNodeKeepsItsSecondariesWhileDown":    drainedNodeKeepsItsSecondaries,
		"MovesStopAtTheLimitAndFailoversGoOn":        failoverGoesBeforeADrain,
		"EvacuationWaitsForRoom":                     evacuationWaitsForRoom,
		"RebalanceEvensOutBothCounts":                rebalanceEvensOut,
		"RebalanceLeavesOtherPoliciesAlone":          rebalanceLeavesOtherPoliciesAlone,
		"RebalanceKeepsCopiesAndPartitionsApart":     rebalanceKeepsApart,
		"ScheduledRebalanceRespectsARelocation":      scheduledRebalanceRespectsARelocation,
	} {
		r.withFleet(t, name, test)
	}
}

func drainMovesToWarmSecondaries(f *fleet) {
	f.place("a b nearly", 1, 3)
	f.place("cold", 1, 2)
	f.place("lone", 1)
	f.warm("nearly", 95)
	f.warm("cold", 10)
	f.at("p1 POST commit", func() {
		f.expectRows(policies, "1:Draining")
		f.state.Lock()
		defer f.state.Unlock()
		same(f.t, "nodes asked for their warmth", fmt.Sprint(slices.Sorted(slices.Values(f.surveys))), "[2 3]")
	})
	f.moves(schemas.WorkflowDrain, fromOne, 4, 2)
	f.expectRows(holders, "a:3 b:3 cold:1 lone:1 nearly:3 shop:2")
	f.expectRows(spareLoads, "1:4 2:1 3:0")
	f.expectRows(policies, "1:PauseForRestart")
	progress, err := f.catalog.JobProgress(f.t.Context())
	f.ok(err)
	same(f.t, "progress", fmt.Sprint(progress), "[{1 Drain 4 0 2}]")

	f.fails(f.run(schemas.WorkflowRelocate, `{"tenant": "shop", "to": 1}`), "whose policy is PauseForRestart")
	f.restartNode(1)
	f.expectRows(policies, "")
}

func drainWaitsForWarmth(f *fleet) {
	f.warm("shop", 0)
	f.prepare = func(env *testsuite.TestWorkflowEnvironment) {
		env.RegisterDelayedCallback(func() { f.warm("shop", 100) }, 3500*time.Millisecond)
	}
	f.setPolicy(1, schemas.PolicyPause)
	f.moves(schemas.WorkflowDrain, fromOne, 1, 0)
	f.expectRows(policies, "1:PauseForRestart")
}

func drainIsBestEffort(f *fleet) {
	f.place("a", 1, 3)
	f.refuse(schemas.CodeBroken, "p3 POST commit")
	if report := f.moves(schemas.WorkflowDrain, fromOne, 1, 1); !strings.Contains(report.Failure, "partition 0 of a: refused") {
		f.t.Errorf("the failure is %q", report.Failure)
	}
	f.expectRows(holders, "a:1 shop:2")
	f.expectRows(policies, "1:PauseForRestart")
}

func drainCanBePaused(f *fleet) {
	f.prepare = func(env *testsuite.TestWorkflowEnvironment) {
		env.RegisterDelayedCallback(func() { env.SignalWorkflow(schemas.SignalPause, true) }, 0)
		env.RegisterDelayedCallback(func() {
			f.expectRows(holders+` UNION `+policies, "1:Draining shop:1")
			env.SignalWorkflow(schemas.SignalPause, false)
		}, time.Hour)
	}
	f.moves(schemas.WorkflowDrain, fromOne, 1, 0)
}

func badJobsFailAtOnce(f *fleet) {
	for _, workflow := range []schemas.WorkflowName{schemas.WorkflowDrain, schemas.WorkflowFill} {
		f.fails(f.run(workflow, `{}`), `"node" is missing`)
		f.fails(f.run(workflow, `{"node": 9}`), "there is no pageserver 9")
	}
	f.fails(f.run(schemas.WorkflowRelocate, `{"tenant": "shop", "to": 2, "job": 999999}`), "there is no job")

	// The same drain is started twice from the UI, under two ids.
	first, err := f.catalog.BeginJob(f.t.Context(), catalog.Holder{ID: "first", Operation: "mine", Workflow: schemas.WorkflowDrain}, 1)
	f.ok(err)
	f.fails(f.run(schemas.WorkflowDrain, fromOne), "busy with Drain, operation mine")
	f.expectRows(policies, "1:Draining")
	f.ok(f.catalog.StopJob(f.t.Context(), first.ID, "it was cancelled"))
	f.fails(f.run(schemas.WorkflowRelocate, fmt.Sprintf(`{"tenant": "shop", "to": 2, "from": 1, "job": %d}`, first.ID)), "was stopped")
	f.expectRequests("p")
}

func fillTakesTheWarmest(f *fleet) {
	f.place("a b c d e", 1, 2)
	f.place("x", 3, 2)
	for name, percent := range map[string]int64{"shop": 5, "a": 10, "b": 80, "c": 20, "d": 100, "e": 60, "x": 100} {
		f.warm(name, percent)
	}
	f.at("p1 POST commit", func() { f.expectRows(policies, "2:Filling") })
	f.moves(schemas.WorkflowFill, nodeTwo, 3, 0)
	f.expectRows(holders, "a:1 b:2 c:1 d:2 e:2 shop:1 x:3")
	f.expectRows(policies, "")
	f.moves(schemas.WorkflowFill, nodeTwo, 0, 0)
}

func (f *fleet) restartNode(node schemas.NodeID) { f.register(schemas.RolePageserver, node) }
func (f *fleet) reactivate(node schemas.NodeID)  { f.setPolicy(node, schemas.PolicyActive) }
func (f *fleet) silence(node schemas.NodeID)     { f.judge(node, schemas.Offline) }

// judge is the verdict of heartbeats.
func (f *fleet) judge(node schemas.NodeID, availability schemas.Availability) {
	start, err := f.catalog.LatestStart(f.t.Context(), schemas.RolePageserver, node)
	if err == nil {
		err = f.catalog.SetAvailability(f.t.Context(), start, availability)
	}
	if err != nil {
		f.t.Error(err)
	}
}

// stopsEarly befalls p1 in its drain, and p2 in its fill. Each has its policy until it answers heartbeats.
func stopsEarly(f *fleet, why string, befall func(schemas.NodeID), meanwhile string) {
	f.place("a", 1, 2)
	var seen []string
	for i, workflow := range []schemas.WorkflowName{schemas.WorkflowDrain, schemas.WorkflowFill} {
		node := schemas.NodeID(i + 1)
		f.at("p2 POST warm", func() { befall(node) })
		f.fails(f.run(workflow, fmt.Sprintf(`{"node": %d}`, node)), why)
		f.expectRows(holders, "a:1 shop:1")
		seen = append(seen, strings.Fields(f.value(policies))...)
		f.judge(node, schemas.Active)
		f.expectRows(policies, "")
	}
	same(f.t, "policies before the heartbeat", strings.Join(seen, " "), meanwhile)
}

func targetDiesDuringDrain(f *fleet) {
	f.sql(`INSERT INTO secondaries SELECT tenant_id, partition, 3 FROM secondaries; UPDATE tenants SET secondaries = 2`)
	f.place("other", 3)
	f.on(func(request string) error {
		if strings.HasPrefix(request, "p2") {
			f.lose(2)
			return schemas.Errorf(schemas.CodeUnavailable, "it has died")
		}
		return nil
	})
	if report := f.moves(schemas.WorkflowDrain, fromOne, 1, 0); !strings.Contains(report.Failure, "offline") {
		f.t.Errorf("the first move did not meet the dead target: %+v", report)
	}
	f.expectRows(holders, "other:3 shop:3")
}

func drainedNodeKeepsItsSecondaries(f *fleet) {
	f.moves(schemas.WorkflowDrain, fromOne, 1, 0)
	f.lose(1)
	mend := func(want string) {
		f.t.Helper()
		_, err := f.catalog.ReopenPageservers(f.t.Context())
		f.ok(err)
		_, err = f.catalog.MendSecondaries(f.t.Context(), 0)
		f.ok(err)
		f.expectRows(secondaries, want)
	}
	mend("1")
	f.judge(1, schemas.Active) // Heartbeats alone do not show a restart.
	f.expectRows(policies, "1:PauseForRestart")
	f.lose(1)
	f.sql(`UPDATE nodes SET policy_since = now() - $1::interval`, catalog.RestartPause+time.Second)
	mend("3")
	f.expectRows(policies, "")
}

// Other workers' moves and failovers are rows in the catalog, which is all that they are to this one.
func failoverGoesBeforeADrain(f *fleet) {
	ctx := f.t.Context()
	f.addTenants(catalog.MaxMoves)
	f.place("stranded", 3, 2)
	for i := 1; i <= catalog.MaxMoves; i++ {
		name := fmt.Sprint("t", i)
		_, err := f.catalog.ClaimPartition(ctx, catalog.Holder{ID: catalog.ClaimID(name), Workflow: schemas.WorkflowRelocate}, schemas.RelocateInput{Tenant: name, To: 2})
		f.ok(err)
	}
	f.fails(f.run(schemas.WorkflowRelocate, `{"tenant": "shop", "to": 2}`), "waiting for room")

	for range catalog.MaxReconciles - catalog.MaxMoves {
		_, err := f.catalog.TakeTicket(ctx)
		f.ok(err)
	}
	f.sql(`UPDATE failover_tickets SET expires_at = now() + interval '1 hour'`)
	f.lose(3)
	failedOver := make(chan error, 1)
	go func() { failedOver <- f.start(schemas.WorkflowFailover, `{"node": 3}`) }()
	keepers{rig: f.rig}.await("the failover waits", func() bool { return f.value(`SELECT count(*) FROM failover_tickets`) == "33" })
	f.expectRows(holders+` WHERE name = 'stranded'`, "stranded:3")

	// One move ends. Its room goes to the failover, and to no move while that waits or runs.
	f.at("p2 PUT location attached", func() {
		_, err := f.catalog.ClaimPartition(ctx, catalog.Holder{ID: "late", Workflow: schemas.WorkflowRelocate}, schemas.RelocateInput{Tenant: "shop", To: 2})
		same(f.t, "a move's claim", schemas.CodeOf(err), schemas.CodeUnavailable)
	})
	f.sql(`DELETE FROM claims WHERE run_id = (SELECT min(run_id) FROM claims WHERE released_at IS NULL)`)
	f.ok(<-failedOver)
	f.expectRows(holders+` WHERE name = 'stranded'`, "stranded:2")
	f.expectRows(`SELECT count(*) FROM failover_tickets`, "32")
	f.sql(`DELETE FROM claims`)
}

func evacuationWaitsForRoom(f *fleet) {
	f.sql(`INSERT INTO failover_tickets (expires_at) SELECT now() + interval '1 hour' FROM generate_series(1, $1::integer)`, catalog.MaxReconciles)
	f.retire(1)
	full := true
	f.prepare = func(env *testsuite.TestWorkflowEnvironment) {
		env.RegisterDelayedCallback(func() { full = false; f.sql(`DELETE FROM failover_tickets`) }, time.Second)
		env.SetOnChildWorkflowStartedListener(func(*workflow.Info, workflow.Context, converter.EncodedValues) {
			same(f.t, "a move starts with no room", full, false)
		})
	}
	f.ok(f.run(schemas.WorkflowEvacuate, fromOne))
	f.expectRows(holders, "shop:2")
}

func rebalanceEvensOut(f *fleet) {
	f.place("a b c d", 1, 2)
	f.place("lone", 1)
	f.moves(schemas.WorkflowRebalance, `{}`, 4, 0)
	f.expectRows(loads, "1:2 2:2 3:2")
	f.expectRows(`SELECT max(c) - min(c) FROM (SELECT split_part(l, ':', 2)::integer c FROM (`+spareLoads+`) s (l)) q`, "1")
	f.expectRows(`SELECT node FROM secondaries s JOIN partitions p USING (tenant_id, node)`, "")
	same(f.t, "secondaries replaced in an even cluster", f.moves(schemas.WorkflowRebalance, `{}`, 0, 0).Secondaries, 0)
}

func rebalanceLeavesOtherPoliciesAlone(f *fleet) {
	f.place("a b c", 1, 2)
	for _, state := range []string{"Draining Active Active", "Filling Active Active", "Active Filling Pause", "Active Draining PauseForRestart"} {
		f.sql(`UPDATE nodes SET policy = ($1::text[])[id] WHERE role = 'pageserver'`, strings.Fields(state))
		f.moves(schemas.WorkflowRebalance, `{}`, 0, 0)
		f.expectRows(loads, "1:4 2:0 3:0")
		f.expectRows(`SELECT node FROM secondaries WHERE node = 1`, "")
	}
}

func rebalanceKeepsApart(f *fleet) {
	// The secondaries stay on p2, for p3 is in the holder's zone.
	f.place("a b", 1, 2)
	f.place("c d e", 2)
	f.place("f g h", 3)
	f.sql(`UPDATE nodes SET zone = (id = 2)::text`)
	same(f.t, "secondaries replaced", f.moves(schemas.WorkflowRebalance, `{}`, 0, 0).Secondaries, 0)

	// All that p1 could give would join its sibling.
	f.sql(`DELETE FROM secondaries; UPDATE partitions SET node = 1, route_node = 1; UPDATE tenants SET partitions = 2, secondaries = 0 WHERE name <> 'h';
		INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot) SELECT id, 1, 2, 1, 1, 2, 1 FROM tenants WHERE partitions = 2`)
	f.place("i", 1)
	f.setPolicy(3, schemas.PolicyPause)
	f.moves(schemas.WorkflowRebalance, `{}`, 1, 0)
	f.expectRows(`SELECT tenant_id FROM partitions GROUP BY tenant_id, node HAVING count(*) > 1`, "")
}

func scheduledRebalanceRespectsARelocation(f *fleet) {
	const automatic = `{"automatic": true}`
	f.place("a", 2, 3)
	f.ok(f.run(schemas.WorkflowRelocate, `{"tenant": "a", "to": 1}`))
	f.moves(schemas.WorkflowRebalance, automatic, 0, 0)
	f.sql(`UPDATE claims SET released_at = now() - interval '61 minutes' WHERE workflow = 'Relocate'`)
	f.moves(schemas.WorkflowRebalance, automatic, 1, 0)
	f.expectRows(holders+` WHERE node = 1`, "shop:1") // It has only just been created.
}

func TestFaultAtEachStepOfADrain(t *testing.T) {
	newRig(t).sweep(t, "Drain", func(r *rig, fault *steptest.Fault) {
		f := newFleet(r)
		completed := r.disturbed(fault, schemas.WorkflowDrain, fromOne)
		running, err := r.catalog.RunningJobs(r.t.Context())
		r.ok(err)
		for _, job := range running { // As the controller does.
			same(r.t, "what leaves a job running", fault.Kind, steptest.Terminate)
			r.ok(r.catalog.StopJob(r.t.Context(), job.ID, "its workflow has ended"))
		}
		holder, policy := "1", ""
		if f.value(`SELECT run_id FROM claims WHERE workflow = 'Relocate' AND phase = 'finished'`) != "" {
			holder = "2"
		}
		if completed || f.value(`SELECT id FROM jobs WHERE state = 'done'`) != "" {
			holder, policy = "2", "1:PauseForRestart"
		}
		r.expectOneHolder(holder)
		r.expectRows(policies, policy)
		f.restartNode(1)
		r.lateAttemptsChangeNothing(fault)
		r.expectRows(policies+` UNION `+runningJobs, "")
	})
}
