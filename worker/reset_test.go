package worker

import (
	"strings"

	"go.temporal.io/sdk/temporal"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	resetDev  = `{"tenant": "shop", "branch": "dev"}`
	lineage   = `SELECT l.name || '<' || p.name FROM timelines l JOIN timelines p ON p.id = l.parent_id`
	endpoints = `SELECT name || ':' || port FROM endpoints JOIN timelines ON id = timeline_id`
	devID     = `SELECT id FROM timelines WHERE name = 'dev'`
)

// runningDev makes the branch dev, with an endpoint, and returns its id.
func (r *rig) runningDev() string {
	r.ok(r.run(schemas.WorkflowCreateBranch, newDev))
	r.sql(`INSERT INTO endpoints (tenant_id, timeline_id, port) SELECT tenant_id, id, 5555 FROM timelines WHERE name = 'dev'`)
	return r.value(devID)
}

func (r *rig) deleteBranch(name string) error {
	return r.run(schemas.WorkflowDeleteBranch, `{"tenant": "shop", "branch": "`+name+`"}`)
}

func undoneResetLeavesTheBranchAlone(r *rig) {
	id := r.runningDev()
	r.on(func(request string) error {
		if !strings.HasPrefix(request, "s") || !strings.HasSuffix(request, "PUT timeline") {
			return nil
		}
		r.env.CancelWorkflow()
		return schemas.Errorf(schemas.CodeUnavailable, "not yet")
	})
	if err := r.run(schemas.WorkflowResetBranch, resetDev); !temporal.IsCanceledError(err) {
		r.t.Fatalf("got %v, want it cancelled", err)
	}
	r.expectRequests("pc", "c1 POST head", "p1 PUT branch 0/3000000@1", "p1 DELETE timeline")
	r.expectRows(branches, "dev:ready main:ready")
	r.expectRows(devID, id)
	r.expectRows(endpoints, "dev:5555")
}

func terminatedResetIsFinished(r *rig) {
	ctx, id := r.t.Context(), r.runningDev()
	holder := catalog.Holder{ID: "resetter", Operation: "reset", Workflow: schemas.WorkflowResetBranch}
	claim, err := r.catalog.ClaimReset(ctx, holder, schemas.ResetBranchInput{Tenant: "shop", Branch: "dev"})
	r.ok(err)
	for _, name := range []string{"dev", "dev-old-1"} {
		r.fails(r.catalog.CheckBranchDeletion(ctx, "shop", name), "busy with ResetBranch")
	}
	for range 2 { // A retry must not exchange the names back.
		r.ok(r.catalog.Publish(ctx, claim.ID, nil))
	}
	r.fails(r.catalog.CondemnLogs(ctx, claim.ID), "too late")
	r.expectRows(branches, "dev-old-1:ready dev:creating main:ready")

	r.ok(r.start(schemas.WorkflowSettle, `{"run": "resetter"}`))
	r.expectRequests("c", "c1 DELETE timeline", "c1 POST timeline")
	r.expectRows(branches, "dev-old-1:ready dev:ready main:ready")
	r.expectRows(`SELECT id FROM timelines WHERE name = 'dev-old-1'`, id)
	r.expectRows(endpoints, "dev:5555")
}

func resetKeepsWhatItReadsFrom(r *rig) {
	r.runningDev()
	r.fails(r.run(schemas.WorkflowResetBranch, `{"tenant": "shop", "branch": "main"}`), "with --at or --from")
	r.ok(r.run(schemas.WorkflowResetBranch, `{"tenant": "shop", "branch": "main", "from": "dev"}`))
	r.expectRows(lineage, "dev<main-old-1 main<dev")
	r.fails(r.deleteBranch("main"), "the tenant's first branch")
	r.fails(r.deleteBranch("main-old-1"), "children (dev)")
	r.fails(r.deleteBranch("dev"), "main was reset to it")

	// It follows the name that it was made from, not the timeline that had that name.
	r.ok(r.run(schemas.WorkflowResetBranch, resetDev))
	r.ok(r.run(schemas.WorkflowResetBranch, resetDev))
	r.expectRows(lineage, "dev-old-1<main-old-1 dev-old-2<main dev<main main<dev-old-1")
	r.ok(r.deleteBranch("dev-old-2"))
	r.expectRows(endpoints, "dev:5555")
}
