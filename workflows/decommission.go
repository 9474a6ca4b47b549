package workflows

import (
	"cmp"
	"encoding/json"
	"fmt"
	"time"

	"go.temporal.io/api/enums/v1"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// maxEvacuations bounds how often a pageserver is found to hold something after all.
const maxEvacuations = 60

var (
	claimPageserver   = step{name: "Set the policy to Decommissioning", activity: do.ClaimPageserver}
	closePageserver   = step{name: "Check that it holds nothing, and close it", activity: do.ClosePageserver}
	revokeCredentials = step{name: "Revoke its credentials", activity: do.RevokeCredentials, deadline: 10 * time.Minute, attempts: 8}
	recordRevocation  = step{name: "Record that its credentials are revoked", activity: do.RecordRevocation}
	stopPageserver    = step{name: "Stop its process for good", activity: do.StopPageserver}
	retirePageserver  = step{name: "Acknowledge its txns, and set the policy to Decommissioned", activity: do.RetirePageserver}
	restorePageserver = step{name: "Undo: Restore the policy", activity: do.RestorePageserver}
)

// decommission is one run of Decommission. Only ctx hears a cancel: op's steps are brief,
// or must not be cut short.
type decommission struct {
	ctx  workflow.Context
	op   *operation
	in   schemas.DecommissionInput
	hold activities.Hold
}

// Decommission takes a live, hung or dead pageserver out of the cluster for good. Its point
// of no return is the revocation. Its input is a schemas.DecommissionInput.
func Decommission(ctx workflow.Context, input json.RawMessage) (none schemas.DecommissionReport, err error) {
	in, err := decommissionForm.read(input)
	if err != nil {
		return none, err
	}
	steady, _ := workflow.NewDisconnectedContext(ctx)
	d := &decommission{ctx: ctx, op: begin(steady), in: in}
	if err := d.op.execute(steady, claimPageserver, &d.hold, in.Node); err != nil {
		return none, err
	}
	d.op.claimID = d.hold.ID
	if err := d.emptyAndRevoke(); err != nil {
		if err := d.turnBack(err); err != nil {
			return none, err
		}
	}
	if err := d.retire(); err != nil {
		return none, unsettled(nil, err)
	}
	return d.vacuum()
}

func (d *decommission) emptyAndRevoke() error {
	for tries := 0; d.hold.Phase == catalog.Emptying; tries++ {
		if tries == maxEvacuations {
			return fail(schemas.CodeConflict, "pageserver %d keeps having a part in some partition: see `varve op list`, and try again", d.in.Node)
		}
		if err := d.empty(); err != nil {
			return err
		}
	}
	if d.hold.Phase == catalog.Revoked {
		return nil
	}
	if err := d.awaitOperator(); err != nil { // It has waited already, unless it has taken over.
		return err
	}
	if !d.confirmed() {
		err := d.op.run(revokeCredentials)
		if err == nil {
			return nil
		}
		if !d.confirmed() {
			return fail(schemas.CodeUnavailable, "%s. The credentials of pageserver %d may be revoked in part: mend the hook and try again, "+
				"or revoke them yourself and add --credentials-revoked", message(err), d.in.Node)
		}
	}
	return d.op.run(recordRevocation)
}

// empty waits for the operator before it closes the pageserver, so that a run which is
// terminated in that wait is undone.
func (d *decommission) empty() error {
	if err := evacuate(d.ctx, schemas.EvacuateInput{Node: d.in.Node, Force: d.confirmed()}); err != nil {
		return err
	}
	if err := d.awaitOperator(); err != nil {
		return err
	}
	var closed bool
	if err := d.op.execute(d.op.ctx, closePageserver, &closed, d.hold.ID); err != nil {
		return err
	}
	if !closed {
		return workflow.Sleep(d.ctx, time.Second)
	}
	d.hold.Phase = catalog.Revoking
	return nil
}

// confirmed reports whether an operator has said that the credentials are revoked.
func (d *decommission) confirmed() bool {
	if workflow.GetSignalChannel(d.ctx, schemas.SignalCredentialsRevoked).ReceiveAsync(nil) {
		d.in.CredentialsRevoked = true
	}
	return d.in.CredentialsRevoked
}

func (d *decommission) awaitOperator() error {
	if err := d.ctx.Err(); err != nil || d.hold.Automatic || d.confirmed() {
		return err
	}
	what := fmt.Sprintf("you to revoke the object-store credentials of pageserver %d. Then run "+
		"`varve pageserver decommission %[1]d --credentials-revoked`, or send the signal %s in the Temporal UI", d.in.Node, schemas.SignalCredentialsRevoked)
	return waitFor(d.ctx, what, func() error { return workflow.Await(d.ctx, d.confirmed) })
}

// waitFor shows operators what a wait is for, in `varve op show` and in the Temporal UI.
func waitFor(ctx workflow.Context, what string, wait func() error) error {
	workflow.SetCurrentDetails(ctx, "Waiting for "+what)
	if err := workflow.UpsertMemo(ctx, map[string]any{schemas.MemoWaiting: what}); err != nil {
		return err
	}
	err := wait()
	workflow.SetCurrentDetails(ctx, "")
	return cmp.Or(err, workflow.UpsertMemo(ctx, map[string]any{schemas.MemoWaiting: ""}))
}

// turnBack returns nil if the catalog says that the revocation was recorded after all.
func (d *decommission) turnBack(cause error) error {
	var phase catalog.DecommissionPhase
	if err := d.op.execute(d.op.ctx, restorePageserver, &phase, d.hold.ID); err != nil {
		return unsettled(cause, err)
	}
	switch {
	case phase == catalog.Revoked:
		return nil
	case d.ctx.Err() != nil && d.hold.Phase == catalog.Emptying:
		return d.ctx.Err()
	}
	return cause
}

func (d *decommission) retire() error {
	if d.hold.Local {
		if err := d.op.run(stopPageserver); err != nil {
			return err
		}
	}
	if delay := d.hold.Delay; delay > 0 {
		what := fmt.Sprintf("the revocation to spread, which takes %s", delay)
		if err := waitFor(d.op.ctx, what, func() error { return workflow.Sleep(d.op.ctx, delay) }); err != nil {
			return err
		}
	}
	return d.op.run(retirePageserver)
}

func (d *decommission) vacuum() (schemas.DecommissionReport, error) {
	report := schemas.DecommissionReport{Node: d.in.Node}
	ctx := workflow.WithChildOptions(d.op.ctx, workflow.ChildWorkflowOptions{
		WorkflowID:          "vacuum-" + string(d.hold.ID),
		StaticSummary:       "Vacuum all tenants",
		ParentClosePolicy:   enums.PARENT_CLOSE_POLICY_ABANDON,
		WorkflowTaskTimeout: workflow.GetInfo(d.ctx).WorkflowTaskTimeout,
	})
	if err := workflow.ExecuteChildWorkflow(ctx, string(schemas.WorkflowVacuum), schemas.VacuumInput{}).Get(ctx, &report.Vacuum); err != nil {
		return report, fail(schemas.CodeUnavailable, "pageserver %d is decommissioned, but run `varve vacuum` again: %s", d.in.Node, message(err))
	}
	return report, nil
}

var decommissionForm = form[schemas.DecommissionInput]{
	example: `{"node": 2, "credentials_revoked": false}`,
	check:   func(in *schemas.DecommissionInput) error { return requirePageserver(in.Node) },
}
