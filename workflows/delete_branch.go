package workflows

import (
	"cmp"
	"encoding/json"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
)

var (
	claimBranch  = step{name: "Claim the branch", activity: do.ClaimBranch}
	removeBranch = []step{stop, dropBranch, deleteLogs, release}
)

// DeleteBranch removes a branch that has no children, and is not main.
// Its input is a schemas.DeleteBranchInput.
func DeleteBranch(ctx workflow.Context, input json.RawMessage) (err error) {
	in, err := deleteBranchForm.read(input)
	if err != nil {
		return err
	}
	op := begin(ctx)
	defer op.finish(&err)

	if err := op.claim(claimBranch, in); err != nil {
		return err
	}
	return op.decide(decide, removeBranch...)
}

var deleteBranchForm = form[schemas.DeleteBranchInput]{
	example: `{"tenant": "shop", "branch": "dev"}`,
	check: func(in *schemas.DeleteBranchInput) error {
		return cmp.Or(requireTenant(in.Tenant), required("branch", in.Branch, "the branch's name or id"))
	},
}
