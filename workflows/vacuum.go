package workflows

import (
	"encoding/json"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// moveWaits is how many seconds a vacuum waits for a partition to end a move.
const moveWaits = 10

// VacuumTour is how far a Vacuum has come.
type VacuumTour struct {
	tour[schemas.VacuumReport, vacuumCursor]
}

type vacuumCursor struct { //nolint:unused // The linter misses a type argument of an embedded field.
	After  schemas.TxnID `json:"after,omitempty"`
	Waited int           `json:"waited,omitempty"`
}

// Vacuum deletes the objects that nothing needs. It may be stopped at any moment, and run
// beside another. Its input is a schemas.VacuumInput.
func Vacuum(ctx workflow.Context, input json.RawMessage, t VacuumTour) (none schemas.VacuumReport, err error) {
	in, err := vacuumForm.read(input)
	if err != nil {
		return none, err
	}
	t.Report.DryRun = in.DryRun
	switch ended, err := t.visit(begin(ctx), in.Tenant, &t); {
	case err != nil:
		return none, err
	case !ended:
		return none, workflow.NewContinueAsNewError(ctx, string(schemas.WorkflowVacuum), input, t)
	}
	if problems := t.Report.Problems; problems.Count > 0 {
		return none, failWith(t.Report, schemas.CodeBroken, "vacuum left some garbage (problems: %d). The first is %s: %s",
			problems.Count, problems.Listed[0].Key, problems.Listed[0].Reason)
	}
	return t.Report, nil
}

func (t *VacuumTour) round(op *operation, p catalog.NamedPartition) (more bool, err error) {
	var done activities.Vacuumed
	round := activities.VacuumRound{Partition: p, DryRun: t.Report.DryRun, After: t.Cursor.After}
	if err := op.execute(op.ctx, roundOf("Vacuum", do.VacuumPartition, p), &done, round); err != nil {
		return false, err
	}
	if done.Report.Moving.Count > 0 && !done.Learning && t.Cursor.Waited < moveWaits {
		t.Cursor.Waited++
		return true, workflow.Sleep(op.ctx, time.Second)
	}
	t.Report.Add(done.Report)
	t.Cursor.After = done.Next
	return done.Next != 0, nil
}

func (t *VacuumTour) failed(why schemas.Finding) { t.Report.Problems.Note(why) }

var vacuumForm = form[schemas.VacuumInput]{
	example: `{"tenant": "shop", "dry_run": true}, or {} for all tenants`,
	check:   func(*schemas.VacuumInput) error { return nil },
}
