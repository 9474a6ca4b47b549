package worker

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"go.temporal.io/sdk/temporal"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	testTimeout = time.Minute
	toThree     = `{"tenant": "shop", "to": 3}`
	newDev      = `{"tenant": "shop", "name": "dev"}`
	placement   = `SELECT node || '@' || ballot || ',' || route_node || '@' || route_ballot FROM partitions`
	branches    = `SELECT name || ':' || state FROM timelines`
	missedOps   = `SELECT op || node FROM pending_safekeeper_ops`
)

func TestProcedures(t *testing.T) {
	r := newRig(t)
	r.do(t, "TenantIsCreatedAndDeleted", tenantIsCreatedAndDeleted)
	r.do(t, "FailedCreationLeavesNoTenant", failedCreationLeavesNoTenant)
	r.do(t, "BranchPointIsChecked", branchPointIsChecked)
	r.do(t, "RetriedBranchKeepsItsPoint", retriedBranchKeepsItsPoint)
	r.do(t, "BranchNeedsAMajorityOfSafekeepers", branchNeedsAMajority)
	r.do(t, "BranchFollowsARelocation", branchFollowsARelocation)
	r.do(t, "UndoneResetLeavesTheBranchAlone", undoneResetLeavesTheBranchAlone)
	r.do(t, "TerminatedResetIsFinished", terminatedResetIsFinished)
	r.do(t, "ResetKeepsWhatItReadsFrom", resetKeepsWhatItReadsFrom)
	r.do(t, "RelocationSwitchesOnlyAfterTheTargetCommits", relocationSwitchesAfterCommit)
	r.do(t, "CancelledRelocationReturnsToTheSource", cancelledRelocationReturns)
	r.do(t, "SourceDiesDuringRelocation", sourceDiesDuringRelocation)
	r.do(t, "TerminatedRelocationIsSettled", terminatedRelocationIsSettled)
	r.do(t, "MisspeltWorkflowFails", func(r *rig) { r.fails(r.run("Relocat", toThree), `no workflow "Relocat"`) })
}

func tenantIsCreatedAndDeleted(r *rig) {
	r.expectRequests("pc", "c1 GET versions", "p1 PUT location attached@1", "c1 POST initdb", "p2 PUT location secondary@1", "p2 POST warm")
	r.expectRequests("s", "s1 PUT timeline", "s2 PUT timeline", "s3 PUT timeline")

	r.refuse(schemas.CodeUnavailable, "s2", "p2")
	r.ok(r.run(schemas.WorkflowDeleteTenant, `{"tenant": "shop"}`))
	r.expectRequests("pc", "c1 DELETE timeline", "p1 PUT location detached@2", "p2 PUT location detached@2")
	r.expectRows(`SELECT state FROM tenants`, "deleted")
	r.expectRows(missedOps, "delete2")
	r.expectRows(`SELECT node FROM pending_locations`, "2")
}

func failedCreationLeavesNoTenant(r *rig) {
	r.fails(r.run(schemas.WorkflowCreateTenant, `{"name": "b", "pg_version": 17}`), "PostgreSQL 17 is not installed")
	r.fails(r.run(schemas.WorkflowCreateTenant, `{"name": "b", "pg_version": 14}`), "choose from [15 16 17 18]")
	r.refuse(schemas.CodeBroken, "c1 POST initdb")
	r.fails(r.run(schemas.WorkflowCreateTenant, `{"name": "b", "secondaries": 0}`), "refused c1 POST initdb")
	r.expectRequests("p", "p2 PUT location attached@1", "p2 PUT location detached@2")
	r.expectRows(`SELECT name FROM tenants WHERE state <> 'deleted'`, "shop")
	r.expectRows(branches, "main:ready")
}

func branchPointIsChecked(r *rig) {
	const input = `{"tenant": "shop", "name": "old", "from": "dev", "at": "2020-03-04 11:20:07+01"}`
	r.ok(r.run(schemas.WorkflowCreateBranch, newDev))
	r.refuse(schemas.CodeInvalid, "p1 POST locate")
	r.fails(r.run(schemas.WorkflowCreateBranch, input), "cannot branch dev at 2020-03-04T10:20:07Z: refused")
	r.expectRequests("pcs", "c1 POST head", "p1 POST locate 2020-03-04T10:20:07Z to 0/3000000")
	r.expectRows(branches, "dev:ready main:ready")

	// The point is on an ancestor, so the branch that was named is not needed.
	r.on(nil)
	r.located.LSN = 0x200_0000
	r.ok(r.db.QueryRow(r.t.Context(), `SELECT id FROM timelines WHERE name = 'main'`).Scan(&r.located.Timeline))
	r.ok(r.run(schemas.WorkflowCreateBranch, input))
	r.expectRequests("p", "p1 POST locate 2020-03-04T10:20:07Z to 0/3000000", "p1 PUT branch 0/2000000@1")

	r.ok(r.run(schemas.WorkflowDeleteBranch, `{"tenant": "shop", "branch": "dev"}`))
	r.expectRequests("pc", "c1 DELETE timeline", "p1 DELETE timeline")
	r.expectRequests("s", "s1 DELETE timeline", "s2 DELETE timeline", "s3 DELETE timeline")
	r.expectRows(branches, "main:ready old:ready")
}

func retriedBranchKeepsItsPoint(r *rig) {
	head := r.head
	defer func() { r.head = head }()
	r.on(func(request string) error {
		if strings.Contains(request, "branch") && r.head == head {
			r.head += 4096
			return schemas.Errorf(schemas.CodeUnavailable, "the reply was lost")
		}
		return nil
	})
	r.ok(r.run(schemas.WorkflowCreateBranch, newDev))
	r.expectRequests("pc", "c1 POST head", "p1 PUT branch 0/3000000@1", "c1 POST head", "p1 PUT branch 0/3000000@1")
}

func branchNeedsAMajority(r *rig) {
	r.refuse(schemas.CodeUnavailable, "s1", "s2")
	r.fails(r.run(schemas.WorkflowCreateBranch, newDev), "only 1 of the safekeepers")
	r.expectRequests("p", "p1 PUT branch 0/3000000@1", "p1 DELETE timeline")
	r.expectRows(branches, "main:ready")
	r.expectRows(missedOps, "delete1 delete2")

	r.refuse(schemas.CodeUnavailable, "s3")
	r.ok(r.run(schemas.WorkflowCreateBranch, newDev))
	r.expectRows(branches, "dev:ready main:ready")
	r.expectRows(missedOps, "create3 delete1 delete2")
}

// claimMove starts a move to p3 for a run that takes no steps of its own.
func (r *rig) claimMove() catalog.ClaimID {
	holder := catalog.Holder{ID: "mover", Operation: "move", Workflow: schemas.WorkflowRelocate}
	_, err := r.catalog.ClaimPartition(r.t.Context(), holder, schemas.RelocateInput{Tenant: "shop", To: 3})
	r.ok(err)
	return holder.ID
}

func branchFollowsARelocation(r *rig) {
	ctx := r.t.Context()
	r.sql(`DELETE FROM claims`)
	move := r.claimMove()
	r.on(func(request string) error {
		if strings.HasPrefix(request, "p1 PUT branch") {
			if err := r.catalog.CutOver(ctx, move); err != nil {
				return err
			}
			return schemas.Errorf(schemas.CodeStale, "a later txn has started")
		}
		return nil
	})
	// While endpoints read from the source, the target is not asked.
	r.fails(r.start(schemas.WorkflowCreateBranch, newDev), "in the middle of a move")
	r.expectRequests("p", "p1 PUT branch 0/3000000@1")

	r.ok(r.catalog.Decide(ctx, move))
	r.ok(r.catalog.Release(ctx, move))
	r.ok(r.start(schemas.WorkflowSettle, fmt.Sprintf(`{"run": %q}`, r.value(`SELECT run_id FROM claims WHERE released_at IS NULL`))))
	r.expectRequests("p", "p3 DELETE timeline")
	r.ok(r.run(schemas.WorkflowCreateBranch, newDev))
	r.expectRequests("p", "p3 PUT branch 0/3000000@2")
}

func relocationSwitchesAfterCommit(r *rig) {
	r.ingested["p1"], r.ingested["p3"] = r.head, r.head-2*segmentSize
	r.on(func(request string) error {
		if request == "p3 POST commit" && r.ingested["p3"] < r.head {
			return schemas.Errorf(schemas.CodeBroken, "the target has not caught up")
		}
		return nil
	})
	r.ok(r.run(schemas.WorkflowRelocate, toThree))
	r.expectRequests("pc",
		"p1 PUT location attached@1", "p1 POST commit",
		"p3 PUT location secondary@1", "p3 POST warm",
		"p3 PUT location moving@2", "p3 POST commit",
		"c1 PUT route p3@2", "p1 PUT location detached@2", "p3 PUT location attached@2")
	r.expectRows(placement, "3@2,3@2")
}

func cancelledRelocationReturns(r *rig) {
	r.on(func(request string) error {
		if request == "p3 PUT location moving@2" {
			r.env.CancelWorkflow()
			return schemas.Errorf(schemas.CodeUnavailable, "still loading")
		}
		return nil
	})
	if err := r.run(schemas.WorkflowRelocate, toThree); !temporal.IsCanceledError(err) {
		r.t.Fatalf("got %v, want it cancelled", err)
	}
	r.expectRequests("c", "c1 PUT route p1@3")
	r.expectRows(placement, "1@3,1@3")
	r.expectRows(`SELECT node FROM secondaries`, "2")
}

func sourceDiesDuringRelocation(r *rig) {
	r.on(func(request string) error {
		if strings.HasPrefix(request, "p1") {
			r.sql(`UPDATE nodes SET availability = 'offline' WHERE role = 'pageserver' AND id = 1`)
			return schemas.Errorf(schemas.CodeUnavailable, "connection refused")
		}
		return nil
	})
	r.ok(r.run(schemas.WorkflowRelocate, toThree))
	r.expectRows(placement, "3@2,3@2")
	r.expectRows(`SELECT node FROM pending_locations`, "1")
}

func terminatedRelocationIsSettled(r *rig) {
	r.ok(r.catalog.CutOver(r.t.Context(), r.claimMove()))
	r.ok(r.start(schemas.WorkflowSettle, `{"run": "mover"}`))
	r.expectRequests("pc", "p1 PUT location attached@3", "c1 PUT route p1@3", "p3 PUT location detached@3")

	r.sql(`DELETE FROM claims`)
	r.ok(r.catalog.CutOver(r.t.Context(), r.claimMove()))
	r.ok(r.catalog.Decide(r.t.Context(), "mover"))
	r.ok(r.start(schemas.WorkflowSettle, `{"run": "mover"}`))
	r.expectRequests("pc", "c1 PUT route p3@4", "p1 PUT location detached@4", "p3 PUT location attached@4")
}
