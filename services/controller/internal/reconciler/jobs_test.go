package reconciler

import (
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/internal/endpoints"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func TestPolicyIsResetOnlyWhenNothingElseWill(t *testing.T) {
	ctx, c, temporal := t.Context(), fixture.NewCluster(t, pgtest.Start(t, "fsync=off")), &finisher{}
	r, err := New(c.Catalog, temporal, endpoints.New(c.Catalog, fixture.Token), Config{Token: fixture.Token})
	fixture.Must(t, err)
	c.AddTenant("shop")
	begin := func(workflow schemas.WorkflowName) schemas.JobID {
		job, err := c.BeginJob(ctx, fixture.Holder(workflow), 2)
		fixture.Must(t, err)
		return job.ID
	}
	settle := func(alive bool, want schemas.Policy) {
		t.Helper()
		temporal.alive = alive
		fixture.Must(t, r.settleJobs(ctx))
		node, err := c.FindNode(ctx, schemas.RolePageserver, 2)
		if fixture.Must(t, err); node.Policy != want {
			t.Fatalf("the policy is %s, want %s", node.Policy, want)
		}
	}
	for workflow, policy := range map[schemas.WorkflowName]schemas.Policy{schemas.WorkflowDrain: schemas.PolicyDraining, schemas.WorkflowFill: schemas.PolicyFilling} {
		dead := begin(workflow)
		settle(true, policy)
		settle(false, schemas.PolicyActive)
		fixture.Refused(t, c.FinishJob(ctx, dead), schemas.CodeStale, "its workflow has ended")
	}

	fixture.Must(t, c.FinishJob(ctx, begin(schemas.WorkflowDrain)))
	settle(false, schemas.PolicyPauseForRestart)
	fixture.Exec(t, c.URL, `UPDATE nodes SET policy_since = now() - interval '11 minutes'`)
	settle(false, schemas.PolicyActive)

	// A decommission takes a drain's place, and its undo does not bring that back.
	overtaken := begin(schemas.WorkflowDrain)
	d, err := c.ClaimPageserver(ctx, fixture.Holder(schemas.WorkflowDecommission), 2)
	fixture.Must(t, err)
	fixture.Refused(t, c.FinishJob(ctx, overtaken), schemas.CodeStale, "Decommissioning")
	fixture.Refused(t, c.SetPolicy(ctx, 2, schemas.PolicyActive), schemas.CodeConflict, "Decommissioning")
	_, err = c.RestorePageserver(ctx, d.ID)
	fixture.Must(t, err)
	settle(true, schemas.PolicyActive)

	// The only other pageserver dies, and its partitions have nowhere else to go.
	begin(schemas.WorkflowDrain)
	fixture.Exec(t, c.URL, `UPDATE nodes SET availability = 'offline', lost_at = now() WHERE role = 'pageserver' AND id = 1`)
	settle(true, schemas.PolicyActive)
}
