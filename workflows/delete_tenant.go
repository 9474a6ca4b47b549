package workflows

import (
	"encoding/json"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
)

var (
	claimTenant  = step{name: "Claim the tenant", activity: do.ClaimTenant}
	removeTenant = []step{stop, detach, deleteLogs, release}
)

// DeleteTenant removes a tenant with all its branches. Its objects stay in the store,
// under a tombstone in the catalog. Its input is a schemas.DeleteTenantInput.
func DeleteTenant(ctx workflow.Context, input json.RawMessage) (err error) {
	in, err := deleteTenantForm.read(input)
	if err != nil {
		return err
	}
	op := begin(ctx)
	defer op.finish(&err)

	if err := op.claim(claimTenant, in); err != nil {
		return err
	}
	return op.decide(decide, removeTenant...)
}

var deleteTenantForm = form[schemas.DeleteTenantInput]{
	example: `{"tenant": "shop"}`,
	check:   func(in *schemas.DeleteTenantInput) error { return requireTenant(in.Tenant) },
}
