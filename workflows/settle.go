package workflows

import (
	"encoding/json"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// settlePatience is long, because nobody waits for Settle, and the controller would
// only start it again.
const settlePatience = time.Hour

// ending is every undo step of a procedure, oldest first, and the steps after its point
// of no return. How far a dead run came is unknown, so each does no harm if not needed.
type ending struct{ undo, rest []step }

var endings = map[schemas.WorkflowName]ending{
	schemas.WorkflowCreateTenant: {undo: []step{detach, deleteLogs}},
	schemas.WorkflowImport:       {undo: undoImport},
	schemas.WorkflowPromote:      {rest: completePromotion},
	schemas.WorkflowDeleteTenant: {rest: removeTenant},
	schemas.WorkflowCreateBranch: {undo: []step{dropBranch, deleteLogs}},
	schemas.WorkflowResetBranch:  {undo: []step{dropBranch, deleteLogs}, rest: completeReset},
	schemas.WorkflowDeleteBranch: {rest: removeBranch},
	schemas.WorkflowRelocate:     {undo: []step{restoreTarget, switchBack, restoreSource}, rest: completeMove},
	schemas.WorkflowSplit:        {undo: undoSplit, rest: completeSplit},
}

// Settle finishes or undoes what a dead run left, and releases its claim. A run that
// is in fact alive is fenced off, as by its own undo. Its input is a schemas.SettleInput.
func Settle(ctx workflow.Context, input json.RawMessage) error {
	in, err := settleForm.read(input)
	if err != nil {
		return err
	}
	op := &operation{ctx: ctx, claimID: catalog.ClaimID(in.Run), patience: settlePatience}
	standing, err := op.abort()
	if err != nil {
		return err
	}
	ending, known := endings[standing.Workflow]
	switch {
	case !known:
		return fail(schemas.CodeConflict, "this worker does not know the workflow %s: run a newer Varve", standing.Workflow)
	case standing.Phase == catalog.Decided:
		return op.run(ending.rest...)
	case standing.Phase == catalog.Undoing:
		op.onAbort(ending.undo...)
		return op.runUndo()
	}
	return nil
}

var settleForm = form[schemas.SettleInput]{
	example: `{"run": "0198c5a2-7b1e-7c3d-9f40-5e6a7b8c9d0e"}`,
	check: func(in *schemas.SettleInput) error {
		return required("run", in.Run, "the run id of the workflow that holds the claim")
	},
}
