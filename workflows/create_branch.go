package workflows

import (
	"cmp"
	"encoding/json"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
)

var (
	claimNewBranch = step{name: "Claim the name", activity: do.ClaimNewBranch}
	fork           = step{name: "Commit the branch on the pageservers", activity: do.Fork}
)

// CreateBranch makes a branch, and copies no data. Each activity adds to the time that
// a user waits, so it has only three. Its input is a schemas.CreateBranchInput.
func CreateBranch(ctx workflow.Context, input json.RawMessage) (err error) {
	in, err := createBranchForm.read(input)
	if err != nil {
		return err
	}
	at, err := parseBranchPoint(ctx, in.At)
	if err != nil {
		return err
	}
	op := begin(ctx)
	defer op.finish(&err)

	if err := op.claim(claimNewBranch, in); err != nil {
		return err
	}
	op.onAbort(dropBranch)
	if err := op.runWith(fork, at); err != nil {
		return err
	}
	op.onAbort(deleteLogs)
	return op.decide(publish)
}

var createBranchForm = form[schemas.CreateBranchInput]{
	example: `{"tenant": "shop", "name": "dev", "from": "main", "at": "0/16B3748"}`,
	check: func(in *schemas.CreateBranchInput) error {
		in.From = cmp.Or(in.From, schemas.MainBranch)
		return cmp.Or(requireTenant(in.Tenant), required("name", in.Name, "a name for the new branch"), schemas.CheckBranchName(in.Name))
	},
}

// parseBranchPoint returns nil for the parent's head. An age counts from the start of the run.
//
//workflowcheck:ignore It is given the workflow's clock, and no local zone.
func parseBranchPoint(ctx workflow.Context, text string) (*schemas.Point, error) {
	if text == "" {
		return nil, nil
	}
	at, err := schemas.ParsePoint(text, workflow.GetInfo(ctx).WorkflowStartTime, nil)
	if err != nil {
		return nil, fail(schemas.CodeInvalid, "%s", err)
	}
	return &at, nil
}
