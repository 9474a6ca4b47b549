package operations

import (
	"context"
	"time"

	"go.temporal.io/api/enums/v1"
	workflowpb "go.temporal.io/api/workflow/v1"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/labels"
)

// Get returns an operation with its steps, once it has ended or wait has passed.
func (t *Temporal) Get(ctx context.Context, id schemas.OperationID, wait time.Duration) (schemas.Operation, error) {
	if wait > 0 {
		t.awaitEnd(ctx, id, wait)
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	described, err := t.client.DescribeWorkflowExecution(ctx, string(id), "")
	if err != nil {
		return schemas.Operation{}, t.explain(err, id)
	}
	info := described.GetWorkflowExecutionInfo()
	story := newStory(t.outline(info))
	events := t.client.GetWorkflowHistory(ctx, string(id), info.GetExecution().GetRunId(), false, enums.HISTORY_EVENT_FILTER_TYPE_ALL_EVENT)
	for events.HasNext() {
		event, err := events.Next()
		if err != nil {
			return schemas.Operation{}, t.explain(err, id)
		}
		story.read(event)
	}
	return story.operation(described.GetPendingActivities()), nil
}

// awaitEnd reports no error: the read that follows it meets the same one.
func (t *Temporal) awaitEnd(ctx context.Context, id schemas.OperationID, wait time.Duration) {
	// Not a deadline: Temporal answers a long poll early when its deadline is near,
	// and the SDK would ask again at once.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer time.AfterFunc(wait, cancel).Stop()
	t.client.GetWorkflowHistory(ctx, string(id), "", true, enums.HISTORY_EVENT_FILTER_TYPE_CLOSE_EVENT).HasNext()
}

func (t *Temporal) outline(info *workflowpb.WorkflowExecutionInfo) schemas.Operation {
	id := schemas.OperationID(info.GetExecution().GetWorkflowId())
	keywords := info.GetSearchAttributes().GetIndexedFields()
	op := schemas.Operation{
		ID:        id,
		Type:      schemas.WorkflowName(info.GetType().GetName()),
		Status:    statusOf(info.GetStatus()),
		Summary:   text(info.GetMemo().GetFields()[schemas.MemoSummary]),
		Tenant:    text(keywords[labels.Tenant]),
		Branch:    text(keywords[labels.Branch]),
		Node:      text(keywords[labels.Node]),
		Parent:    schemas.OperationID(info.GetParentExecution().GetWorkflowId()),
		Progress:  progress(info.GetMemo().GetFields()[schemas.MemoProgress]),
		Steps:     []schemas.Step{},
		StartedAt: info.GetStartTime().AsTime(),
		URL:       t.page(id, info.GetExecution().GetRunId()),
	}
	if op.Status.Ended() {
		op.EndedAt = info.GetCloseTime().AsTime()
	} else {
		op.Waiting = text(info.GetMemo().GetFields()[schemas.MemoWaiting])
		if text(info.GetMemo().GetFields()[schemas.MemoPaused]) != "" {
			op.Status = schemas.StatusPaused
		}
	}
	return op
}

func statusOf(status enums.WorkflowExecutionStatus) schemas.Status {
	switch status {
	case enums.WORKFLOW_EXECUTION_STATUS_COMPLETED:
		return schemas.StatusCompleted
	case enums.WORKFLOW_EXECUTION_STATUS_CANCELED:
		return schemas.StatusCancelled
	case enums.WORKFLOW_EXECUTION_STATUS_FAILED, enums.WORKFLOW_EXECUTION_STATUS_TERMINATED, enums.WORKFLOW_EXECUTION_STATUS_TIMED_OUT:
		return schemas.StatusFailed
	case enums.WORKFLOW_EXECUTION_STATUS_PAUSED:
		return schemas.StatusPaused
	default:
		return schemas.StatusRunning
	}
}
