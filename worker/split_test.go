package worker

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"go.temporal.io/sdk/activity"
	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/testsuite"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/worker/internal/steptest"
	"github.com/pgvarve/varve/workflows"
)

func TestSplit(t *testing.T) {
	r := newRig(t)
	r.splitting(t, "it takes the steps in order", splitTakesTheStepsInOrder)
	r.splitting(t, "bad counts are refused", badCountsAreRefused)
	r.splitting(t, "a repeated request does not double twice", repeatedRequestDoesNotDoubleTwice)
	r.splitting(t, "it waits for a healthy parent", splitWaitsForAHealthyParent)
	r.splitting(t, "a registration is fenced", registrationIsFenced)
	r.splitting(t, "a lost catch-up notice is asked for again", lostNoticeIsAskedForAgain)
	r.splitting(t, "a cancel leaves no child, and touches no other tenant", cancelLeavesNoChild)
	r.splitting(t, "a pause holds it outside the refusal", pauseHoldsOutsideTheRefusal)
	r.splitting(t, "pruning and floors go on in the middle", pruningGoesOnInTheMiddle)
	r.splitting(t, "a run that continues another goes on from the catalog", splitContinuesAsNew)
	r.splitting(t, "the children are spread", childrenAreSpread)
	r.splitting(t, "a failed relocation does not fail it", failedSpreadIsAWarning)
	r.splitting(t, "it goes up to the maximum, a few at a time", splitReachesTheMaximum)
	for _, request := range []string{"p1 learn", "p1 sync", "p1 count", "p1 refuse"} {
		r.splitting(t, "a failover starts it again at "+request, func(s *splitRig) { failoverStartsItAgain(s, request) })
	}
	r.splitting(t, "a failover after the registration takes both halves", failoverAfterRegistration)
	r.splitting(t, "a failover takes a child that is registered meanwhile", failoverTakesALateChild)
	for _, request := range []string{"p2 learn", "p2 count", "p2 location"} {
		r.splitting(t, "the secondary dies at "+request, func(s *splitRig) { secondaryDies(s, request) })
	}
}

func TestSplitWithAFaultAtEachStep(t *testing.T) {
	newRig(t).sweep(t, "Split", func(r *rig, f *steptest.Fault) {
		s := newSplitRig(r)
		s.widen(2)
		completed := s.disturbed(f, schemas.WorkflowSplit, intoFour)
		registered := s.value(`SELECT phase FROM claims WHERE workflow = 'Split'`) == "finished"
		if f.Kind != steptest.Terminate {
			s.expect("whether it completed", completed, registered)
		}
		want := map[bool]schemas.PartitionCount{true: 4, false: 2}[registered]
		s.expectSettled(want)
		s.lateAttemptsChangeNothing(f)
		s.expectSettled(want)
	})
}

func (s *splitRig) report() (report schemas.SplitReport) {
	s.ok(s.env.GetWorkflowResult(&report))
	return report
}

// claim starts a split with no workflow.
func (s *splitRig) claim(count schemas.PartitionCount) catalog.Claim {
	holder := catalog.Holder{ID: "run", Operation: "split-one", Workflow: schemas.WorkflowSplit}
	claim, err := s.catalog.ClaimSplit(s.t.Context(), holder, schemas.SplitInput{Tenant: "shop", Partitions: count})
	s.ok(err)
	return claim
}

func (s *splitRig) children(claim catalog.Claim) []catalog.SplitChild {
	s.ok(s.catalog.CreateChildren(s.t.Context(), claim.ID, 8))
	children, err := s.catalog.SplitChildren(s.t.Context(), claim)
	s.ok(err)
	return children
}

func (s *splitRig) settle(claim catalog.Claim) {
	s.ok(s.start(schemas.WorkflowSettle, fmt.Sprintf(`{"run": %q}`, claim.ID)))
}

// failOver gives all that p1 has to p2, and mends the secondaries, as the controller would.
func (s *splitRig) failOver() error {
	s.lose(1)
	dependents, err := s.catalog.Dependents(s.t.Context(), 1, 10)
	for _, p := range dependents {
		_, failure := s.catalog.FailOver(s.t.Context(), schemas.FailoverInput{Node: 1}, p.Ref, 2)
		err = errors.Join(err, failure)
	}
	return s.mend(err)
}

func (s *splitRig) mend(before error) error {
	if _, err := s.catalog.MendSecondaries(s.t.Context(), 0); err != nil || before != nil {
		s.t.Error(before, err)
	}
	return schemas.Errorf(schemas.CodeUnavailable, "it has died")
}

func splitTakesTheStepsInOrder(s *splitRig) {
	s.at("p1 refuse", func() error {
		s.expect("ballots in the refusal", s.ballots(), "[1 -1]")
		tenants, err := s.catalog.DescribeTenants(s.t.Context(), nil)
		s.expect("the tenant in the refusal", tenants[0].Partitions, "[{0 1 1 [2]} {1 -1 0 []}]")
		return err
	})
	s.ok(s.run(schemas.WorkflowSplit, intoTwo))
	s.expect("the holder's requests", s.callsTo("p1"), "p1 learn 0, p1 sync 0, p1 count 0, p1 refuse 0, p1 location 1, p1 location 0, p1 commit 1, p1 commit 0")
	s.expect("the secondary's requests", s.callsTo("p2"), "p2 learn 0, p2 count 0, p2 location 1, p2 location 0")
	s.expectRequests("c", "c1 PUT route p1@1")
	s.expectRows(layout, "0:1@1{2} 1:1@2{2}")
	s.expect("the report", s.report(), schemas.SplitReport{From: 1, To: 2})
	s.expectSettled(2)
}

func badCountsAreRefused(s *splitRig) {
	s.widen(2)
	for _, count := range []string{"1", "3", "8", "4294967295"} {
		s.fails(s.run(schemas.WorkflowSplit, `{"tenant": "shop", "partitions": `+count+`}`), "it has 2, and a split doubles the count, so ask for 4")
	}
	s.fails(s.run(schemas.WorkflowSplit, `{"tenant": "shop"}`), `"partitions" is missing`)
	s.fails(s.run(schemas.WorkflowSplit, `{"tenant": "shop", "partitions": -4}`), "a whole number in range")
	s.fails(s.run(schemas.WorkflowSplit, `{"tenant": "shpo", "partitions": 4}`), `there is no tenant "shpo"`)
	s.expectRows(shopCount, "2")

	claim := s.claim(4)
	for _, count := range []string{"4", "8"} {
		s.fails(s.start(schemas.WorkflowSplit, `{"tenant": "shop", "partitions": `+count+`}`), "busy with Split, operation split-one")
	}
	s.fails(s.start(schemas.WorkflowDeleteTenant, `{"tenant": "shop"}`), "busy with Split, operation split-one")
	s.fails(s.start(schemas.WorkflowRelocate, `{"tenant": "shop", "partition": 3, "to": 3}`), "has yet to register")
	s.settle(claim)
	s.expect("ballots", s.ballots(), "[1 1]")
}

func repeatedRequestDoesNotDoubleTwice(s *splitRig) {
	s.ok(s.run(schemas.WorkflowSplit, intoTwo))
	requests, state := s.callsTo("p"), s.value(wholeState)
	s.ok(s.run(schemas.WorkflowSplit, `{"tenant": "shop", "partitions": 2}`))
	s.expect("the report", s.report(), schemas.SplitReport{From: 2, To: 2})
	s.expect("requests", s.callsTo("p"), requests)
	s.expectRows(wholeState, state)
	s.expectSettled(2)
}

func splitWaitsForAHealthyParent(s *splitRig) {
	claim := s.claim(2)
	waitsFor := func(words string) {
		s.t.Helper()
		if child := s.children(claim)[0]; child.Phase != schemas.SplitWaiting || !strings.Contains(child.Note, words) {
			s.t.Errorf("got %+v, want a wait for %q", child, words)
		}
		s.expectRows(`SELECT holder FROM holds`, "")
	}
	for _, node := range []int{1, 2} {
		s.lose(node)
		waitsFor(fmt.Sprintf("pageserver %d, which has a replica of partition 0 and is offline", node))
		s.sql(`UPDATE nodes SET availability = 'active'`)
	}
	s.sql(`DELETE FROM secondaries`)
	waitsFor("partition 0 to have all its secondaries")
	_ = s.mend(nil)
	s.expect("the phase of a healthy parent", s.children(claim)[0].Phase, schemas.SplitLearning)

	mover := catalog.Holder{ID: "mover", Operation: "relocate-one", Workflow: schemas.WorkflowRelocate}
	move, err := s.catalog.ClaimPartition(s.t.Context(), mover, schemas.RelocateInput{Tenant: "shop", To: 3})
	s.ok(err)
	waitsFor("operation relocate-one to end")
	s.settle(move)
	s.ok(s.start(schemas.WorkflowSplit, intoTwo, workflows.SplitRun{Claim: claim.ID}))
	s.expectRows(attempts, "active/2")
	s.expectSettled(2)
}

func registrationIsFenced(s *splitRig) {
	ctx, claim := s.t.Context(), s.claim(2)
	refused := func(child catalog.SplitChild, words string) {
		s.t.Helper()
		_, err := s.catalog.RegisterChild(ctx, child)
		s.fails(err, words)
	}
	first := s.children(claim)[0]
	refused(first, "has moved on") // It has not caught up.
	s.ok(s.catalog.AdvanceChild(ctx, first))
	_ = s.failOver()
	refused(first, "the ballot of partition 0 has changed")

	second := s.children(claim)[0]
	s.ok(s.catalog.AdvanceChild(ctx, second))
	first.ParentBallot = second.ParentBallot
	refused(first, "has moved on")

	_, err := s.catalog.Abort(ctx, claim.ID)
	s.ok(err)
	refused(second, "comes too late")
	s.settle(claim)
	s.expectSettled(1)
}

func lostNoticeIsAskedForAgain(s *splitRig) {
	s.behind = 5
	s.at("p2 learn", func() error { return schemas.Errorf(schemas.CodeUnavailable, "the reply was lost") })
	s.ok(s.run(schemas.WorkflowSplit, intoTwo))
	requests := s.callsTo("p")
	if learnt := strings.Count(requests[:strings.Index(requests, "sync")], "learn"); learnt < 7 {
		s.t.Errorf("the parent went on before every child had caught up: %s", requests)
	}
	s.expectRows(attempts, "active/1")
}

func cancelLeavesNoChild(s *splitRig) {
	s.addTenants(1)
	const other = `SELECT concat(t.partitions, p) FROM partitions p JOIN tenants t ON t.id = p.tenant_id WHERE name = 't1'`
	before := s.value(other)
	s.behind = 1 << 30
	s.at("p2 learn", func() error { s.env.CancelWorkflow(); return nil })
	if err := s.run(schemas.WorkflowSplit, intoTwo); !temporal.IsCanceledError(err) {
		s.t.Fatalf("got %v, want a cancel", err)
	}
	s.expectSettled(1)
	s.expectRows(`SELECT node FROM pending_locations`, "")
	s.expectRows(attempts, "cancelled/1")
	s.expect("ballots", s.ballots(), "[1]")
	s.expectRows(other, before)

	s.mu.Lock()
	s.behind = 0
	s.mu.Unlock()
	s.ok(s.run(schemas.WorkflowSplit, intoTwo))
	s.expectSettled(2)
}

func pauseHoldsOutsideTheRefusal(s *splitRig) {
	s.widen(16)
	s.at("p1 refuse", func() error { s.env.SignalWorkflow(schemas.SignalPause, nil); return nil })
	held := ""
	s.prepare = func(env *testsuite.TestWorkflowEnvironment) {
		env.RegisterDelayedCallback(func() { // Time is skipped only while no step runs.
			held = s.value(`SELECT count(*) || ' ' || phase FROM split_children GROUP BY phase`)
			env.SignalWorkflow(schemas.SignalPause, false)
		}, time.Hour)
	}
	s.ok(s.run(schemas.WorkflowSplit, `{"tenant": "shop", "partitions": 32, "no_spread": true}`))
	s.expect("the children in the pause", held, "8 active 8 waiting")
	s.expectSettled(32)
}

func pruningGoesOnInTheMiddle(s *splitRig) {
	s.ok(s.run(schemas.WorkflowSplit, intoTwo))
	expectLowest := func(want schemas.LSN) {
		s.t.Helper()
		horizons, err := s.catalog.PendingHorizons(s.t.Context())
		s.ok(err)
		s.expect("the horizon", horizons[0].LSN, want)
		grant, err := s.catalog.BeginTxn(s.t.Context(), schemas.BeginTxn{Partition: s.ref(0), Node: 1, Ballot: 1, Session: "session"})
		s.ok(err)
		s.expect("the floor", grant.Floors[horizons[0].Ref.Timeline], want)
	}
	s.commit(0, 0x300_0000)
	expectLowest(0x200_0000) // The child needs the WAL after the commit that it has inherited.

	claim := s.claim(4)
	children := s.children(claim)
	s.commit(1, 0x400_0000)
	expectLowest(0x300_0000) // Children that only learn hold nothing back.

	s.ok(s.catalog.AdvanceChild(s.t.Context(), children[0]))
	_, err := s.catalog.RegisterChild(s.t.Context(), children[0])
	s.ok(err)
	s.expect("ballots", s.ballots(), "[1 2 2 -1]")
	for index, count := range []int{4, 2, 4} {
		p, err := s.catalog.Partition(s.t.Context(), s.ref(schemas.PartitionIndex(index)))
		s.ok(err)
		s.expect(fmt.Sprint("the count of partition ", index), p.Count, count)
	}
	s.commit(0, 0x500_0000)
	expectLowest(0x300_0000)

	s.sql(`UPDATE claims SET run_id = gen_random_uuid()::text WHERE released_at IS NOT NULL`)
	s.ok(s.start(schemas.WorkflowCreateBranch, newDev))
	s.expect("partitions that were asked for the branch", strings.Count(s.callsTo("p1"), "branch"), 3)
	s.settle(claim)
	s.expectSettled(4)
}

func splitContinuesAsNew(s *splitRig) {
	s.prepare = func(env *testsuite.TestWorkflowEnvironment) {
		env.RegisterActivityWithOptions(func(context.Context, catalog.ClaimID, string) (activities.SplitStanding, error) {
			return activities.SplitStanding{Total: 1, Waiting: "a parent"}, nil // The real step would take seconds to say so.
		}, activity.RegisterOptions{Name: "CreateChildren", DisableAlreadyRegisteredCheck: true})
	}
	next, ok := errors.AsType[*workflow.ContinueAsNewError](s.run(schemas.WorkflowSplit, intoTwo))
	if !ok {
		s.t.Fatal("a long wait did not continue as new")
	}
	var run workflows.SplitRun
	s.ok(converter.GetDefaultDataConverter().FromPayload(next.Input.GetPayloads()[1], &run))
	s.prepare = nil
	s.ok(s.start(schemas.WorkflowSplit, intoTwo, run))
	s.expectSettled(2)
}

func childrenAreSpread(s *splitRig) {
	s.ok(s.run(schemas.WorkflowSplit, `{"tenant": "shop", "partitions": 2}`))
	s.expect("the report", s.report(), schemas.SplitReport{From: 1, To: 2, Moved: 1})
	s.expectRows(layout, "0:1@1{2} 1:2@3{1}")
	s.ok(s.run(schemas.WorkflowSplit, `{"tenant": "shop", "partitions": 4}`))
	s.expectRows(`SELECT node FROM partitions`, "1 2 2 3")
	s.expectSettled(4)
}

func failedSpreadIsAWarning(s *splitRig) {
	s.at("p2 warm", func() error { return schemas.Errorf(schemas.CodeBroken, "its disk has failed") })
	s.ok(s.run(schemas.WorkflowSplit, `{"tenant": "shop", "partitions": 2}`))
	if report := s.report(); report.Unmoved != 1 || !strings.Contains(report.Warning, "its disk has failed") {
		s.t.Errorf("got the report %+v", report)
	}
	s.expectRows(layout, "0:1@1{2} 1:1@2{2}")
}

func splitReachesTheMaximum(s *splitRig) {
	s.widen(int(schemas.MaxPartitions / 2))
	s.at("p1 learn", func() error {
		s.expectRows(`SELECT count(*) FROM holds`, "8")
		return nil
	})
	s.ok(s.run(schemas.WorkflowSplit, fmt.Sprintf(`{"tenant": "shop", "partitions": %d, "no_spread": true}`, schemas.MaxPartitions)))
	s.expectSettled(schemas.MaxPartitions)
	s.fails(s.run(schemas.WorkflowSplit, fmt.Sprintf(`{"tenant": "shop", "partitions": %d}`, 2*schemas.MaxPartitions)), "which is the maximum")
}

// The request succeeds, so only the catalog can notice.
func failoverStartsItAgain(s *splitRig, request string) {
	s.at(request, func() error { _ = s.failOver(); return nil })
	s.ok(s.run(schemas.WorkflowSplit, intoTwo))
	s.expectRows(layout, "0:2@2{3} 1:2@3{3}")
	s.expectRows(attempts, "active/2")
	s.expectSettled(2)
}

func failoverAfterRegistration(s *splitRig) {
	s.at("p1 location 1", s.failOver)
	s.ok(s.run(schemas.WorkflowSplit, intoTwo))
	s.expectRows(layout, "0:2@2{3} 1:2@3{3}")
	s.expectRows(attempts, "active/1")
	s.expectSettled(2)
}

// A registration can come between a failover's listing and its first move. Here the child's row appears just after that.
func failoverTakesALateChild(s *splitRig) {
	s.at("p2 location 0", func() error {
		s.sql(`WITH t AS (UPDATE tenants SET partitions = 2)
			INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot) VALUES ($1, 1, 1, 2, 1, 1, 2)`, s.shop)
		return nil
	})
	s.ok(s.run(schemas.WorkflowFailover, `{"node": 1, "force": true}`))
	s.expectRows(`SELECT index FROM partitions WHERE node = 1`, "")
}

func secondaryDies(s *splitRig, request string) {
	s.at(request, func() error { s.lose(2); return s.mend(nil) })
	s.ok(s.run(schemas.WorkflowSplit, intoTwo))
	s.expectRows(layout, "0:1@1{3} 1:1@2{3}")
	s.expectSettled(2)
}
