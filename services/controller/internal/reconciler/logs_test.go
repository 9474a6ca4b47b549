package reconciler

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/endpoints"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// finishers records the inputs of the workflows that are started.
type finishers struct {
	workflows
	inputs []any
}

func (f *finishers) Ensure(_ context.Context, _ schemas.OperationID, _ schemas.WorkflowName, _ string, input any) (bool, error) {
	f.inputs = append(f.inputs, input)
	return true, nil
}

// logScene has shop/main on the safekeepers 1, 2 and 3 of four.
type logScene struct {
	*fixture.Cluster
	t       *testing.T
	r       *Reconciler
	started *finishers
	main    schemas.TimelineRef
}

func TestSafekeepersPasses(t *testing.T) {
	server := pgtest.Start(t, "fsync=off")
	for name, test := range map[string]func(logScene){
		"a missed creation is a pull, and never follows a deletion":  missedCreationIsAPull,
		"an exclusion waits until the new set has heard":             exclusionWaitsForDelivery,
		"the new set hears of its change's end with no worker":       newSetHearsWithNoWorker,
		"a member is asked to pull before its peers have pruned":     memberPullsBeforePruning,
		"a lost disk is refused, sent nothing, and never active":     lostDiskStaysOut,
		"an operator's offline outlasts heartbeats and starts":       operatorsOfflineHolds,
		"a horizon is the lowest committed LSN, and is sent once":    horizonIsTheLowestCommitted,
		"a member that was away past the horizon is asked to pull":   trailingMemberPulls,
		"a dead driver's change is finished, and its departure ends": deadDriversAreFollowedUp,
	} {
		t.Run(name, func(t *testing.T) {
			s := logScene{Cluster: fixture.NewCluster(t, server), t: t, started: &finishers{}}
			s.main = s.AddTenant("shop").Ref
			s.AddSafekeeper()
			var err error
			s.r, err = New(s.Catalog, s.started, endpoints.New(s.Catalog, fixture.Token), Config{Token: fixture.Token})
			fixture.Must(t, err)
			test(s)
		})
	}
}

func (s logScene) ok(err error) {
	s.t.Helper()
	fixture.Must(s.t, err)
}

// expect checks that a safekeeper got one request for each part, which holds it.
func (s logScene) expect(id schemas.NodeID, parts ...string) {
	s.t.Helper()
	if told := s.Safekeepers[id].Told(); !slices.EqualFunc(told, parts, strings.Contains) {
		s.t.Fatalf("safekeeper %d was told %q, want %q", id, told, parts)
	}
}

func (s logScene) repair(id schemas.NodeID, parts ...string) {
	s.t.Helper()
	s.ok(s.r.retryLogOps(s.t.Context(), s.Safekeepers[id].Node))
	s.expect(id, parts...)
}

// beat reports an answered heartbeat from the safekeeper's latest start.
func (s logScene) beat(id schemas.NodeID, want schemas.Availability) {
	s.t.Helper()
	start := catalog.Registration{Role: schemas.RoleSafekeeper, Node: catalog.Node{Node: schemas.Node{ID: id}}}
	fixture.Exec(s.t, s.URL, fmt.Sprint(`SELECT registered_at FROM nodes WHERE role = 'safekeeper' AND id = `, id), &start.At)
	s.ok(s.SetAvailability(s.t.Context(), start, schemas.Active))
	if node, err := s.FindNode(s.t.Context(), schemas.RoleSafekeeper, id); err != nil || node.Availability != want {
		s.t.Fatalf("safekeeper %d is %s (%v), want %s", id, node.Availability, err, want)
	}
}

func missedCreationIsAPull(s logScene) {
	dev := s.AddBranch("shop", "dev", 1, 2).Ref.Timeline.String()
	s.Safekeepers[4].Down.Store(true)
	fixture.Refused(s.t, s.r.retryLogOps(s.t.Context(), s.Safekeepers[4].Node), schemas.CodeUnavailable)
	s.Safekeepers[4].Down.Store(false)
	s.repair(4, dev+"/pull_timeline", dev+"/configuration")
	s.repair(4)

	brief := s.AddBranch("shop", "brief", 1).Ref
	s.RemoveBranch("shop", "brief")
	s.ok(s.DeferPull(s.t.Context(), brief, 3))
	s.repair(3, brief.Timeline.String()+"?generation=2")

	s.ok(s.DeferPull(s.t.Context(), s.main, 3))
	fixture.Exec(s.t, s.URL, `DELETE FROM timelines`)
	s.repair(3, s.main.Timeline.String()+"?generation=2")
	s.repair(3)
}

func exclusionWaitsForDelivery(s logScene) {
	driver := s.BeginChange("shop", "main", 1, 2, 4)
	s.DecideChange(driver)
	s.repair(3)
	s.Skip(driver, catalog.StageFinal, catalog.StageTidied)
	s.repair(3, `/exclude {"generation":3,"sk_set":[1,2,4]}`)
	s.repair(4, "/pull_timeline", "/configuration")

	// The old set hears of an abort even if the driver is stuck.
	driver = s.BeginChange("shop", "main", 2, 3, 4)
	s.ok(s.TurnBack(s.t.Context(), driver.ID, catalog.StageFinal, "aborted"))
	s.repair(1, "/pull_timeline", `/configuration {"generation":5,"sk_set":[1,2,4]}`)
	s.repair(3)

	// A deletion also reaches a node that has yet to be excluded.
	s.AddBranch("shop", "dev", 1, 2, 3, 4)
	driver = s.BeginChange("shop", "dev", 1)
	s.DecideChange(driver)
	s.Skip(driver, catalog.StageFinal, catalog.StageTidied)
	s.RemoveBranch("shop", "dev")
	s.repair(3, "DELETE ")
}

// An endpoint that starts now is given only the new set, which is of no use while that is joint.
func newSetHearsWithNoWorker(s logScene) {
	s.ok(s.DeferPull(s.t.Context(), s.main, 1))
	driver := s.BeginChange("shop", "main", 4)
	s.repair(1)
	s.DecideChange(driver)
	s.repair(4, "/pull_timeline", `/configuration {"generation":3,"sk_set":[4]}`)
	s.repair(1)
}

func lostDiskStaysOut(s logScene) {
	ctx := s.t.Context()
	own := schemas.Registration{Node: s.Safekeepers[4].Node, Identity: "own"}
	s.ok(s.RegisterSafekeeper(ctx, own))
	s.AddBranch("shop", "dev", 1, 2)

	twin := schemas.Registration{Node: schemas.Node{ID: 4, API: "http://127.0.0.1:1"}, Identity: "twin"}
	fixture.Refused(s.t, s.RegisterSafekeeper(ctx, twin), schemas.CodeConflict, "another folder")
	s.beat(4, schemas.Active) // A mistake elsewhere does not put the real one out.

	empty := schemas.Registration{Node: own.Node, Identity: "new"}
	fixture.Refused(s.t, s.RegisterSafekeeper(ctx, empty), schemas.CodeConflict, "varve safekeeper decommission 4")
	fixture.Refused(s.t, s.SetSafekeeperStatus(ctx, 4, schemas.SafekeeperActive), schemas.CodeConflict, "lost its disk")
	s.ok(s.UpsertSafekeeper(ctx, own.Node))
	s.beat(4, schemas.Offline)
	s.repair(4)
	if members := s.AddBranch("shop", "next").Members(); slices.Contains(members, 4) {
		s.t.Errorf("a new branch is on %v", members)
	}

	s.ok(s.RegisterSafekeeper(ctx, own)) // The disk had only not been mounted.
	s.repair(4, "/pull_timeline", "/configuration")
}

func operatorsOfflineHolds(s logScene) {
	s.ok(s.SetSafekeeperStatus(s.t.Context(), 2, schemas.SafekeeperOffline))
	s.beat(2, schemas.Offline)
	s.ok(s.RegisterSafekeeper(s.t.Context(), schemas.Registration{Node: s.Safekeepers[2].Node}))
	s.beat(2, schemas.Offline)
	s.ok(s.SetSafekeeperStatus(s.t.Context(), 2, schemas.SafekeeperActive))
	s.beat(2, schemas.Active)
}

func (s logScene) committed(partition, lsn int) {
	fixture.Exec(s.t, s.URL, fmt.Sprintf(`
		INSERT INTO remote_consistent_lsns (tenant_id, timeline_id, partition, lsn) VALUES ('%s', '%s', %d, %d)
		ON CONFLICT (tenant_id, timeline_id, partition) DO UPDATE SET lsn = excluded.lsn`, s.main.Tenant, s.main.Timeline, partition, lsn))
}

func (s logScene) horizons(id schemas.NodeID, parts ...string) {
	s.t.Helper()
	s.ok(s.r.sendHorizons(s.t.Context()))
	s.expect(id, parts...)
}

func horizonIsTheLowestCommitted(s logScene) {
	fixture.Exec(s.t, s.URL, `UPDATE tenants SET partitions = 2;
		INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot) SELECT id, 1, 1, 1, 1, 1, 1 FROM tenants`)
	s.committed(0, 0x5000)
	s.horizons(1, `"lsn":"0/0"`)
	s.committed(1, 0x3000)
	s.horizons(1, `"lsn":"0/3000"`)
	s.committed(1, 0x3000)
	s.horizons(1)
	s.expect(4)

	s.committed(1, 0x7000)
	s.Safekeepers[2].Told()
	s.Safekeepers[2].Down.Store(true)
	fixture.Refused(s.t, s.r.sendHorizons(s.t.Context()), schemas.CodeUnavailable)
	s.Safekeepers[2].Down.Store(false)
	s.horizons(2, `"lsn":"0/5000"`)
	s.horizons(2)
}

// answerHorizons has the members say that they are in these states, each with a proposer and
// with more WAL that is not committed.
func (s logScene) answerHorizons(statuses ...safekeeper.Status) {
	for i, status := range statuses {
		status.Origin.SegmentSize, status.FlushLSN, status.Configuration.Generation, status.Proposers = 100, 1000, 1, 1
		s.Safekeepers[schemas.NodeID(i+1)].Answer("PUT /v1/horizons", []safekeeper.Report{{Timeline: s.main, Status: status}})
	}
}

// Pruning comes after the answers, and a timeline that has lost its quorum gets no further horizon.
func memberPullsBeforePruning(s logScene) {
	s.answerHorizons(safekeeper.Status{CommitLSN: 900}, safekeeper.Status{CommitLSN: 520}, safekeeper.Status{CommitLSN: 400})
	s.committed(0, 550)
	s.horizons(3, "/v1/horizons")
	s.repair(3, "/pull_timeline", "/configuration")
	s.repair(2, "/v1/horizons") // Only whole segments are pruned.
}

func trailingMemberPulls(s logScene) {
	s.answerHorizons(safekeeper.Status{CommitLSN: 900, OldestLSN: 500}, safekeeper.Status{CommitLSN: 600}, safekeeper.Status{CommitLSN: 400})
	s.ok(s.RegisterSafekeeper(s.t.Context(), schemas.Registration{Node: s.Safekeepers[3].Node}))
	s.horizons(3, "/v1/horizons")
	s.repair(3, "/pull_timeline", "/configuration")
	s.repair(2, "/v1/horizons")
}

func deadDriversAreFollowedUp(s logScene) {
	ctx := s.t.Context()
	dev := s.AddBranch("shop", "dev", 1, 2, 4).Ref
	driver := s.BeginChange("shop", "main", 1, 2, 4)
	s.ok(s.BeginDeparture(ctx, catalog.Departure{Node: 3, Operation: "leave", Run: "run"}))
	pass := func(policy schemas.Policy, inputs ...any) {
		s.t.Helper()
		s.started.inputs = nil
		s.ok(s.r.finishChanges(ctx))
		s.ok(s.r.callOffDepartures(ctx))
		if node, err := s.FindNode(ctx, schemas.RoleSafekeeper, 3); err != nil || node.Policy != policy || !slices.Equal(s.started.inputs, inputs) {
			s.t.Fatalf("the policy is %s (%v), and %v were started; want %s and %v", node.Policy, err, s.started.inputs, policy, inputs)
		}
	}
	s.started.alive = true
	pass(schemas.PolicyDecommissioning)
	s.started.alive = false
	fixture.Exec(s.t, s.URL, `UPDATE timelines SET generation = 2, new_sk_set = '{1}' WHERE name = 'dev'`)
	pass(schemas.PolicyActive, schemas.FinishPendingInput{Claim: string(driver.ID)}, schemas.FinishPendingInput{Tenant: dev.Tenant.String(), Branch: dev.Timeline.String()})
}
