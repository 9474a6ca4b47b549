package workflows

import (
	"cmp"
	"encoding/json"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
)

var (
	claimReset    = step{name: "Claim the branch, and a name for its old head", activity: do.ClaimReset}
	completeReset = []step{
		{name: "Stop the endpoint on the old head", activity: do.StopOldEndpoint, deadline: 5 * time.Minute},
		{name: "Commit the names on the pageservers", activity: do.ExchangeNames},
		release,
		{name: "Start the endpoint again", activity: do.RestartEndpoint, deadline: time.Hour, attempts: 60},
	}
)

// ResetBranch makes a new timeline as CreateBranch does, and gives it a branch's name and
// endpoint. The old timeline is not touched before the point of no return, and stays
// whole under another name. Its input is a schemas.ResetBranchInput.
func ResetBranch(ctx workflow.Context, input json.RawMessage) (err error) {
	in, err := resetBranchForm.read(input)
	if err != nil {
		return err
	}
	at, err := parseBranchPoint(ctx, in.At)
	if err != nil {
		return err
	}
	op := begin(ctx)
	defer op.finish(&err)

	if err := op.claim(claimReset, in); err != nil {
		return err
	}
	op.onAbort(dropBranch)
	if err := op.runWith(fork, at); err != nil {
		return err
	}
	op.onAbort(deleteLogs)
	return op.decide(publish, completeReset...)
}

var resetBranchForm = form[schemas.ResetBranchInput]{
	example: `{"tenant": "shop", "branch": "main", "at": "10m"}`,
	check: func(in *schemas.ResetBranchInput) (nameErr error) {
		if in.KeepAs != "" {
			nameErr = schemas.CheckBranchName(in.KeepAs)
		}
		return cmp.Or(requireTenant(in.Tenant), required("branch", in.Branch, "the branch's name or id"), nameErr)
	},
}
