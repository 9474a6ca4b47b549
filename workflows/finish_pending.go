package workflows

import (
	"cmp"
	"encoding/json"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

var dropUnbegun = step{name: "Undo: Give up the changes that are not yet joint", activity: do.TurnBack}

// FinishPending leaves timelines with configurations that are not joint, and that their
// members know. It completes a joint one if it can, and starts no change. Beside a driver
// that is in fact alive it does no harm. Its input is a schemas.FinishPendingInput.
func FinishPending(ctx workflow.Context, input json.RawMessage) error {
	in, err := finishPendingForm.read(input)
	if err != nil {
		return err
	}
	b := newBatch(ctx, 0)
	if in.Claim == "" {
		if err := b.claim(claimChange, nil, schemas.ChangeMembershipInput{Tenant: in.Tenant, Branch: in.Branch}); err != nil {
			return err
		}
		return b.changeOne()
	}
	b.claimID = catalog.ClaimID(in.Claim)
	var tally catalog.Tally
	if err := b.take(dropUnbegun, &tally, b.claimID, catalog.StageJoint, "its operation has died"); err != nil || tally.Held == 0 {
		return err
	}
	if _, err := b.change(); err != nil {
		return err
	}
	return b.setback
}

var finishPendingForm = form[schemas.FinishPendingInput]{
	example: `{"tenant": "shop", "branch": "main"}`,
	check: func(in *schemas.FinishPendingInput) error {
		if in.Claim == "" {
			return cmp.Or(requireTenant(in.Tenant), required("branch", in.Branch, "the branch's name or id"))
		}
		if in.Tenant != "" || in.Branch != "" {
			return schemas.Errorf(schemas.CodeInvalid, "the input names both a claim and a branch: give only \"tenant\" and \"branch\"")
		}
		return nil
	},
}
