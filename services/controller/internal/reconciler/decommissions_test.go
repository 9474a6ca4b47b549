package reconciler

import (
	"context"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/internal/endpoints"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

// finisher records the inputs of the workflows that it is asked to start.
type finisher struct {
	Workflows
	alive  bool
	inputs []any
}

func (f *finisher) Alive(context.Context, schemas.OperationID, string) (bool, error) {
	return f.alive, nil
}

func (f *finisher) Ensure(_ context.Context, _ schemas.OperationID, _ schemas.WorkflowName, _ string, input any) (bool, error) {
	f.inputs = append(f.inputs, input)
	return true, nil
}

func TestDeadDecommissionIsUndoneOrFinished(t *testing.T) {
	ctx, c, temporal := t.Context(), fixture.NewCluster(t, pgtest.Start(t)), &finisher{}
	r, err := New(c.Catalog, temporal, endpoints.New(c.Catalog, fixture.Token), Config{Token: fixture.Token})
	fixture.Must(t, err)
	settle := func(alive bool, policy schemas.Policy, started ...any) {
		t.Helper()
		temporal.alive, temporal.inputs = alive, nil
		fixture.Must(t, r.settleDecommissions(ctx))
		node, err := c.FindNode(ctx, schemas.RolePageserver, 2)
		if fixture.Must(t, err); node.Policy != policy || !slices.Equal(temporal.inputs, started) {
			t.Fatalf("the policy is %s, and it started %v; want %s and %v", node.Policy, temporal.inputs, policy, started)
		}
	}
	_, err = c.ClaimPageserver(ctx, fixture.Holder(schemas.WorkflowDecommission), 2)
	fixture.Must(t, err)
	settle(true, schemas.PolicyDecommissioning)
	settle(false, schemas.PolicyActive)

	d, err := c.ClaimPageserver(ctx, fixture.Holder(schemas.WorkflowDecommission), 2)
	fixture.Must(t, err)
	_, err = c.BeginRevocation(ctx, d.ID)
	fixture.Must(t, err)
	settle(true, schemas.PolicyDecommissioning)
	settle(false, schemas.PolicyDecommissioning, schemas.DecommissionInput{Node: 2})
}
