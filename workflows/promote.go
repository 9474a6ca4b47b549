package workflows

import (
	"encoding/json"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
)

var (
	claimPromotion    = step{name: "Claim main", activity: do.ClaimPromotion}
	catchUpWithSource = step{name: "Catch up with the source", activity: do.CatchUpWithSource, deadline: time.Hour}
	decidePromotion   = step{name: "Record the cut-over", activity: do.Decide}
	completePromotion = []step{leaveSource, release}
)

// Promote ends a tenant's following, and makes its main writable. Its claim keeps
// endpoints off main until the follower has stopped. Its input is a schemas.PromoteInput.
func Promote(ctx workflow.Context, input json.RawMessage) (err error) {
	in, err := promoteForm.read(input)
	if err != nil {
		return err
	}
	op := begin(ctx)
	defer op.finish(&err)

	if err := op.claim(claimPromotion, in); err != nil {
		return err
	}
	if err := op.runWith(catchUpWithSource, in.Force); err != nil {
		return err
	}
	return op.decide(decidePromotion, completePromotion...)
}

var promoteForm = form[schemas.PromoteInput]{
	example: `{"tenant": "shop"}`,
	check:   func(in *schemas.PromoteInput) error { return requireTenant(in.Tenant) },
}
