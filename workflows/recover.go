package workflows

import (
	"cmp"
	"encoding/json"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	tenantsAtOnce = 8
	// recoveryRounds bounds one run's history, at up to 64 tenants a round.
	recoveryRounds = 8
	// recoveryDeadline is only a backstop. A step that makes no progress fails after a minute.
	recoveryDeadline = 48 * time.Hour
)

var (
	beginRecovery  = step{name: "Compare the catalog with the object store", activity: do.BeginRecovery, deadline: recoveryDeadline, attempts: 20}
	awaitNodes     = step{name: "Wait for the nodes", activity: do.AwaitNodes, deadline: recoveryDeadline, attempts: 20}
	pendingTenants = step{name: "Pick the next tenants", activity: do.PendingTenants}
	setTenantAside = step{name: "Set a tenant aside", activity: do.SetTenantAside}
	endRecovery    = step{name: "Put the catalog to use", activity: do.EndRecovery}
)

// Recover rebuilds a lost catalog. It deletes nothing and has nothing to undo: if it ends
// early, the guard still holds, and the next one goes on from there. Its input is a
// schemas.RecoverInput. The terms are empty but for a run that continues another.
func Recover(ctx workflow.Context, input json.RawMessage, terms activities.RecoveryTerms) error {
	in, err := recoverForm.read(input)
	if err != nil {
		return err
	}
	op := begin(ctx)
	if workflow.GetInfo(ctx).ContinuedExecutionRunID == "" || terms.Run == "" {
		terms = activities.RecoveryTerms{Run: catalog.ClaimID(firstRun(ctx)), Gone: in.SafekeepersGone}
		var due bool
		if err := op.take(beginRecovery, &due, terms.Run); err != nil || !due {
			return err
		}
		wait, _ := in.Wait() // The form has checked it.
		terms.Until = workflow.Now(ctx).Add(wait)
		if err := op.take(awaitNodes, nil, terms); err != nil {
			return err
		}
	}
	for range recoveryRounds {
		var tenants []schemas.TenantID
		if err := op.take(pendingTenants, &tenants, terms); err != nil {
			return err
		}
		if len(tenants) == 0 {
			return op.take(endRecovery, nil, terms)
		}
		if err := recoverTenants(ctx, terms, tenants); err != nil {
			return err
		}
	}
	return workflow.NewContinueAsNewError(ctx, string(schemas.WorkflowRecover), input, terms)
}

// recoverTenants leaves each tenant recovered or set aside, so one cannot hold up the rest.
func recoverTenants(ctx workflow.Context, terms activities.RecoveryTerms, tenants []schemas.TenantID) (failed error) {
	lanes := workflow.NewWaitGroup(ctx)
	for range min(tenantsAtOnce, len(tenants)) {
		lanes.Add(1)
		workflow.Go(ctx, func(ctx workflow.Context) {
			defer lanes.Done()
			for op := begin(ctx); len(tenants) > 0 && failed == nil; {
				id := tenants[0]
				tenants = tenants[1:]
				err := op.take(step{name: "Recover tenant " + id.String(), activity: do.RecoverTenant, deadline: recoveryDeadline, attempts: 20}, nil, terms, id)
				if err != nil {
					err = op.take(setTenantAside, nil, terms, id, message(err))
				}
				failed = cmp.Or(failed, err)
			}
		})
	}
	lanes.Wait(ctx)
	return failed
}

var recoverForm = form[schemas.RecoverInput]{
	example: `{}, or {"safekeepers_gone": true}`,
	check: func(in *schemas.RecoverInput) error {
		_, err := in.Wait()
		return err
	},
}
