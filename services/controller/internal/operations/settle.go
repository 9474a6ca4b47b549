package operations

import (
	"context"
	"time"

	"go.temporal.io/api/enums/v1"

	"github.com/pgvarve/varve/schemas"
)

// settlePause keeps a workflow that fails from being started again at every pass.
const settlePause = 30 * time.Second

// Alive reports whether a workflow's run, or one that continues it, may still act.
// An empty run stands for any. A run that Temporal does not know is dead. If Temporal cannot say, Alive fails.
func (t *Temporal) Alive(ctx context.Context, id schemas.OperationID, run string) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	// Only an id's latest run can be alive.
	described, err := t.client.DescribeWorkflowExecution(ctx, string(id), "")
	if isNotFound(err) {
		return false, nil
	}
	if err != nil {
		return false, t.explain(err, id)
	}
	latest := described.GetWorkflowExecutionInfo()
	same := run == "" || latest.GetExecution().GetRunId() == run || latest.GetFirstRunId() == run
	return same && !statusOf(latest.GetStatus()).Ended(), nil
}

// Settle starts the workflow that finishes or undoes what a dead run left, unless one
// is at it or has only just tried.
func (t *Temporal) Settle(ctx context.Context, dead schemas.OperationID, run string) (started bool, err error) {
	return t.Ensure(ctx, schemas.OperationID("settle-"+run), schemas.WorkflowSettle, "Finish or undo "+string(dead), schemas.SettleInput{Run: run})
}

// Ensure starts a workflow under a fixed id, unless one with that id is running or has
// only just ended.
func (t *Temporal) Ensure(ctx context.Context, id schemas.OperationID, name schemas.WorkflowName, summary string, input any) (started bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	described, err := t.client.DescribeWorkflowExecution(ctx, string(id), "")
	if err != nil && !isNotFound(err) {
		return false, t.explain(err, id)
	}
	if last := described.GetWorkflowExecutionInfo(); last != nil {
		if !statusOf(last.GetStatus()).Ended() || time.Since(last.GetCloseTime().AsTime()) < settlePause {
			return false, nil
		}
	}
	options := startOptions(id, summary)
	options.WorkflowIDConflictPolicy = enums.WORKFLOW_ID_CONFLICT_POLICY_USE_EXISTING
	_, err = t.client.ExecuteWorkflow(ctx, options, string(name), input)
	return err == nil, t.explain(err, id)
}
