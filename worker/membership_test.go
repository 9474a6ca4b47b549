package worker

import (
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.temporal.io/sdk/interceptor"
	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/testsuite"
	sdk "go.temporal.io/sdk/worker"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	keeper "github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/worker/internal/steptest"
)

const (
	configuration = `SELECT concat(generation, sk_set, new_sk_set) FROM timelines WHERE name = 'main'`
	heldChanges   = `SELECT stage FROM membership_changes WHERE released_at IS NULL`
)

func TestChangeMembership(t *testing.T) {
	t.Parallel()
	k := newKeepers(t, time.Hour)
	k.do(t, "ASetGrowsShrinksAndIsReplacedWhole", setGrowsShrinksAndIsReplaced)
	k.do(t, "TheEndpointHearsFirstAndTheOldMemberLast", changeKeepsItsOrder)
	k.do(t, "BadSetsAreRefusedBeforeAnyCAS", badSetsAreRefused)
	k.do(t, "MajoritiesAreEnough", majoritiesAreEnough)
	k.do(t, "ALostNewMajorityTurnsItBack", lostNewMajorityTurnsItBack)
	k.do(t, "AStaleCopyCatchesUpWithNoEndpoint", staleCopyCatchesUp)
	k.do(t, "AnotherChangeIsRefusedAndTheJointOneFinished", jointChangeIsFinishedFirst)
	k.do(t, "ItExcludesDeletionsButNotChildren", changeExcludesDeletions)
	k.do(t, "AnAbortOvertakesTheDriver", abortOvertakesTheDriver)
	k.do(t, "ANodesTimelinesMove", nodesTimelinesMove)
	k.do(t, "OneStuckTimelineStopsNoOther", stuckTimelineStopsNoOther)
	k.do(t, "ADeadSafekeeperIsDecommissioned", deadSafekeeperIsDecommissioned)
	t.Run("AtEachStep", func(t *testing.T) { steptest.Sweep(t, k.disturbChange) })
	t.Run("AtEachStepOfADecommission", func(t *testing.T) {
		steptest.Sweep(t, k.disturbDecommission, steptest.CancelAfter, steptest.Terminate)
	})
}

func TestEvictedTimelineChangesItsSafekeepers(t *testing.T) {
	t.Parallel()
	k := newKeepers(t, 20*time.Millisecond)
	k.reset(t)
	_, committed := k.commit(1, 2, 3)
	k.commit(1, 2, 3)
	k.await("a majority has evicted it", func() bool {
		return len(slices.DeleteFunc([]schemas.NodeID{1, 2, 3}, func(id schemas.NodeID) bool {
			status, err := k.status(id)
			return err != nil || !status.Evicted
		})) >= 2
	})
	k.ok(k.migrate("4, 5"))
	k.requireSettled("3{4,5}", committed)
}

func (k keepers) disturb(f *steptest.Fault) {
	k.prepare = func(env *testsuite.TestWorkflowEnvironment) {
		env.SetWorkerOptions(sdk.Options{
			Interceptors: []interceptor.WorkerInterceptor{activities.Interceptor(), f.Interceptor(env)}, DeadlockDetectionTimeout: testTimeout,
		})
		k.prepare = nil
	}
}

// disturbChange replaces a majority, so a step that was skipped would lose the commit.
func (k keepers) disturbChange(t *testing.T, f *steptest.Fault) {
	k.reset(t)
	_, committed := k.commit(1, 2)
	k.disturb(f)
	err := k.migrate("3, 4, 5")
	passed := k.value(`SELECT stage FROM membership_changes`)
	if f.Kind == steptest.Terminate {
		if passed == "final" { // The driver has died just after the final CAS.
			k.expectRows(missedOps, "create3 create4 create5 exclude1 exclude2")
		}
		k.finishPending()
	}
	f.RunLate()
	k.expectRows(heldChanges, "")

	ahead := []string{"ClaimChange", "PingNewSet", "CopyAhead"}
	beyond := slices.Contains([]string{"DeliverFinal", "Reroute", "Tidy"}, f.Step) || f.Step == "StoreFinal" && f.Kind != steptest.CancelBefore
	want, cancelled := "3{3,4,5}", f.Cancels() && !beyond
	switch turnedBack := cancelled || f.Kind == steptest.Terminate && slices.Contains(ahead, f.Step); {
	case !turnedBack:
	case f.Step == "ClaimChange" || f.Step == "PingNewSet" && f.Kind == steptest.CancelBefore:
		want = "1{1,2,3}"
	case slices.Contains(ahead, f.Step) || f.Step == "StoreJoint" && f.Kind == steptest.CancelBefore:
		want = "2{1,2,3}"
	default:
		want = "3{1,2,3}"
	}
	if f.Kind != steptest.Terminate && (cancelled != temporal.IsCanceledError(err) || !cancelled && err != nil) {
		t.Errorf("it ended with %v; cancelled should be %t", err, cancelled)
	}
	k.requireSettled(want, committed)
}

func setGrowsShrinksAndIsReplaced(k keepers) {
	k.ok(k.migrate("1, 2, 3, 4, 5")) // It has never been written.
	k.requireSettled("3{1,2,3,4,5}", 0)
	_, committed := k.commit(3, 4, 5)
	k.ok(k.migrate("2"))
	k.requireSettled("5{2}", committed)
	k.ok(k.migrate("4, 3, 1")) // Each has a tombstone of the present generation.
	k.requireSettled("7{1,3,4}", committed)

	k.ok(k.migrate("1, 4, 3"))
	k.expectRequests("pc")
	k.requireSettled("7{1,3,4}", committed)
}

func changeKeepsItsOrder(k keepers) {
	k.ok(k.catalog.WantEndpoint(k.t.Context(), k.timeline("main").Ref))
	k.ok(k.migrate("1, 2, 4"))
	k.mu.Lock()
	defer k.mu.Unlock()
	last := -1
	for _, next := range []string{"s4 GET", "s4 POST pull_timeline", "c1 PUT", "PUT configuration", "POST bump_term", "p. PUT", "s3 PUT exclude"} {
		at := slices.IndexFunc(k.requests, regexp.MustCompile(next).MatchString)
		if at <= last {
			k.t.Fatalf("the first %q is missing or early in:\n%s", next, strings.Join(k.requests, "\n"))
		}
		last = at
	}
}

func badSetsAreRefused(k keepers) {
	k.fails(k.migrate(""), "is empty")
	k.fails(k.migrate("1, 2, 2"), "safekeeper 2 is named twice")
	k.fails(k.migrate("1, 2, 9"), "there is no safekeeper 9")
	k.refuse(schemas.CodeUnavailable, "s4") // Dead, though no heartbeat has shown it yet.
	k.fails(k.migrate("1, 2, 4"), "Ping the new set")
	k.refuse(schemas.CodeUnavailable, "s2", "s3")
	k.fails(k.migrate("1, 4, 5"), "no majority of the safekeepers [1 2 3]")
	k.on(nil)
	k.sql(`UPDATE nodes SET availability = 'offline' WHERE role = 'safekeeper' AND id IN (3, 4)`)
	k.fails(k.migrate("1, 2, 4"), "safekeeper 4 is offline")
	k.fails(k.migrate("1, 3"), "the new safekeepers (1, 3) have no majority")
	k.ok(k.catalog.SetSafekeeperStatus(k.t.Context(), 5, schemas.SafekeeperDecommissioned))
	k.fails(k.migrate("1, 2, 5"), "safekeeper 5 is decommissioned")
	k.requireSettled("1{1,2,3}", 0)
}

func majoritiesAreEnough(k keepers) {
	_, committed := k.commit(1, 2)
	k.ok(k.catalog.WantEndpoint(k.t.Context(), k.timeline("main").Ref))
	// s1 is offline, and stays. s5 dies once it has been pinged.
	k.sql(`UPDATE nodes SET availability = 'offline' WHERE role = 'safekeeper' AND id = 1`)
	k.refuse(schemas.CodeUnavailable, "s1", "s5 P", "c", "p")
	k.ok(k.migrate("1, 2, 3, 4, 5"))
	k.expectRows(missedOps, "create1 create5")
	if start, _ := k.commit(2, 3, 4); start < committed {
		k.t.Errorf("the log ends at %s, but %s was committed", start, committed)
	}
}

func lostNewMajorityTurnsItBack(k keepers) {
	_, committed := k.commit(1, 2, 3)
	k.refuse(schemas.CodeUnavailable, "s4 POST bump_term", "s5 POST bump_term")
	k.fails(k.migrate("3, 4, 5"), "bumps its term")
	k.requireSettled("3{1,2,3}", committed)
}

func staleCopyCatchesUp(k keepers) {
	k.commit(1, 2, 3)
	// The old set commits more after the copy ahead, and before it is fenced.
	k.ok(k.catalog.WantEndpoint(k.t.Context(), k.timeline("main").Ref))
	var committed schemas.LSN
	k.on(func(request string) error {
		if committed == 0 && strings.HasPrefix(request, "c1") {
			_, committed = k.commit(1, 2)
		}
		return nil
	})
	k.ok(k.migrate("4, 5"))
	k.requireSettled("3{4,5}", committed)
}

func jointChangeIsFinishedFirst(k keepers) {
	_, committed := k.commit(1, 2, 3)
	k.sql(`UPDATE timelines SET generation = 2, new_sk_set = '{3,4,5}'`)
	k.fails(k.migrate("1, 2, 4"), "in the middle of a change to the safekeepers [3 4 5]")
	k.requireSettled("3{3,4,5}", committed)

	k.sql(`UPDATE timelines SET generation = 4, new_sk_set = '{1,2}'`)
	k.ok(k.run(schemas.WorkflowFinishPending, `{"tenant": "shop", "branch": "main"}`))
	k.requireSettled("5{1,2}", committed)
}

func changeExcludesDeletions(k keepers) {
	ctx := k.t.Context()
	k.ok(k.run(schemas.WorkflowCreateBranch, newDev))
	rival := catalog.Driver{Holder: catalog.Holder{ID: "rival", Operation: "the-rival", Workflow: schemas.WorkflowChangeMembership}}
	dev := schemas.ChangeMembershipInput{Tenant: "shop", Branch: "dev", Safekeepers: []schemas.NodeID{2}}
	_, err := k.catalog.ClaimChange(ctx, rival, dev)
	k.ok(err)
	for workflow, input := range map[schemas.WorkflowName]string{
		schemas.WorkflowChangeMembership: `{"tenant": "shop", "branch": "dev", "safekeepers": [3]}`,
		schemas.WorkflowDeleteBranch:     `{"tenant": "shop", "branch": "dev"}`,
		schemas.WorkflowResetBranch:      `{"tenant": "shop", "branch": "dev"}`,
		schemas.WorkflowDeleteTenant:     `{"tenant": "shop"}`,
	} {
		k.fails(k.run(workflow, input), "the-rival")
	}
	k.ok(k.run(schemas.WorkflowCreateBranch, `{"tenant": "shop", "name": "child", "from": "dev"}`))
	k.finishPending()

	_, err = k.catalog.ClaimBranch(ctx, catalog.Holder{ID: "deleter", Operation: "the-deleter", Workflow: schemas.WorkflowDeleteBranch}, "shop", "child")
	k.ok(err)
	k.fails(k.run(schemas.WorkflowChangeMembership, `{"tenant": "shop", "branch": "child", "safekeepers": [3]}`), "the-deleter")
}

func abortOvertakesTheDriver(k keepers) {
	_, committed := k.commit(1, 2, 3)
	aborted := false
	k.on(func(request string) (err error) {
		if !aborted && strings.HasSuffix(request, "bump_term") {
			aborted = true
			_, err = k.catalog.AbortChange(k.t.Context(), "shop", "main", catalog.Driver{})
		}
		return err
	})
	k.fails(k.migrate("3, 4, 5"), "was aborted")
	k.requireSettled("3{1,2,3}", committed)

	// A pull that the driver had sent does not bring the copy back.
	joint := schemas.Configuration{Generation: 2, Members: []schemas.NodeID{1, 2, 3}, NewMembers: []schemas.NodeID{3, 4, 5}}
	late := keeper.Pull{Configuration: joint, Donors: []schemas.Node{k.direct[1], k.direct[2], k.direct[3]}}
	if _, err := keeper.New(k.direct[4], "token").PullTimeline(k.t.Context(), k.timeline("main").Ref, late); schemas.CodeOf(err) != schemas.CodeStale {
		k.t.Errorf("a late pull got %v", err)
	}
}
