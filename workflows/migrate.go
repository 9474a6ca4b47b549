package workflows

import (
	"cmp"
	"encoding/json"
	"math"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	// batchSize bounds the timelines that are changed at a time. They share each activity,
	// so a history grows with the batches, not with the timelines.
	batchSize     = 100
	batchesPerRun = 20
)

// Its attempts wait a few minutes for branches that other operations hold.
var claimMigration = step{name: "Claim the next timelines", activity: do.ClaimMigration, deadline: 3 * time.Minute}

// MigrateSafekeeper moves timelines from one safekeeper to another, or to the scheduler's
// choice. Its input is a schemas.MigrateSafekeeperInput.
func MigrateSafekeeper(ctx workflow.Context, input json.RawMessage, sofar catalog.Tally) (catalog.Tally, error) {
	in, err := migrateSafekeeperForm.read(input)
	if err != nil {
		return sofar, err
	}
	limit := math.MaxInt
	if in.Limit != nil {
		limit = *in.Limit
	}
	return migrate(ctx, input, catalog.Selection{From: in.From, To: in.To}, limit, sofar)
}

var migrateSafekeeperForm = form[schemas.MigrateSafekeeperInput]{
	example: `{"src_sk": 3, "dst_sk": 4, "limit": 100}`,
	check:   func(in *schemas.MigrateSafekeeperInput) error { return in.Check() },
}

// MigrateTenant gives each of a tenant's branches the same safekeepers. Its input is a
// schemas.MigrateTenantInput.
func MigrateTenant(ctx workflow.Context, input json.RawMessage, sofar catalog.Tally) (catalog.Tally, error) {
	in, err := migrateTenantForm.read(input)
	if err != nil {
		return sofar, err
	}
	return migrate(ctx, input, catalog.Selection{Tenant: in.Tenant, Set: in.Safekeepers}, math.MaxInt, sofar)
}

var migrateTenantForm = form[schemas.MigrateTenantInput]{
	example: `{"tenant": "shop", "safekeepers": [1, 2, 4]}`,
	check: func(in *schemas.MigrateTenantInput) error {
		return cmp.Or(requireTenant(in.Tenant), schemas.CheckSafekeeperSet(in.Safekeepers))
	},
}

// migrate changes the selected timelines, batch after batch, and tries each once. A cancel
// turns back only the batch at hand. Only a run that continues another is given a total.
func migrate(ctx workflow.Context, input json.RawMessage, selection catalog.Selection, limit int, total catalog.Tally) (catalog.Tally, error) {
	for number := range batchesPerRun {
		if err := ctx.Err(); err != nil {
			return total, err
		}
		b, claimed := newBatch(ctx, number), 0
		if room := min(batchSize, limit-total.Moved-total.Failed); room > 0 {
			if err := b.claim(claimMigration, &claimed, selection, room); err != nil {
				return total, err
			}
		}
		if claimed == 0 {
			return total, shortfall(total)
		}
		tally, err := b.change()
		total = catalog.Tally{Moved: total.Moved + tally.Moved, Failed: total.Failed + tally.Failed, Failure: cmp.Or(total.Failure, tally.Failure)}
		showProgress(ctx, total.Moved, 0, "timelines")
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return total, err
		}
		if tally.Moved == 0 && b.setback != nil { // Further batches would fare no better.
			return total, shortfall(total)
		}
	}
	return total, workflow.NewContinueAsNewError(ctx, workflow.GetInfo(ctx).WorkflowType.Name, input, total)
}

func shortfall(total catalog.Tally) error {
	if total.Failed == 0 {
		return nil
	}
	return fail(schemas.CodeUnavailable, "moved %d timelines, but could not move %d (%s): mend that, and run this again", total.Moved, total.Failed, total.Failure)
}
