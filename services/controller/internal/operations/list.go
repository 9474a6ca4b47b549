package operations

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"go.temporal.io/api/enums/v1"
	"go.temporal.io/api/serviceerror"
	taskqueuepb "go.temporal.io/api/taskqueue/v1"
	"go.temporal.io/api/workflowservice/v1"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/labels"
)

const isRunning = "ExecutionStatus = 'Running'"

// Filter picks operations. What is empty picks all.
type Filter struct {
	Limit             int
	Running, TopLevel bool
	// Keywords gives, for some of the search attributes, the values that one may have.
	Keywords map[string][]string
}

var quoted = strings.NewReplacer(`\`, `\\`, `'`, `\'`)

func (f Filter) query() string {
	terms := []string{"ExecutionStatus != 'ContinuedAsNew'"}
	if f.Running {
		terms[0] = isRunning
	}
	if f.TopLevel {
		terms = append(terms, "ParentWorkflowId IS NULL")
	}
	for _, attribute := range labels.Attributes {
		var values []string
		for _, value := range f.Keywords[attribute] {
			values = append(values, "'"+quoted.Replace(value)+"'")
		}
		if len(values) > 0 {
			terms = append(terms, attribute+" IN ("+strings.Join(values, ", ")+")")
		}
	}
	return strings.Join(terms, " AND ")
}

// List returns up to the filter's limit of operations, newest first. Temporal picks running
// ones before those that have ended, and lists a new one only after a moment.
func (t *Temporal) List(ctx context.Context, filter Filter) ([]schemas.Operation, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	page, err := t.client.ListWorkflow(ctx, &workflowservice.ListWorkflowExecutionsRequest{Query: filter.query(), PageSize: int32(filter.Limit)})
	if _, invalid := errors.AsType[*serviceerror.InvalidArgument](err); invalid && len(filter.Keywords) > 0 {
		return nil, schemas.Errorf(schemas.CodeConflict, "Temporal cannot search by that (%w): its namespace needs the Keyword attributes %s, and the worker's log says why it lacks them",
			err, strings.Join(labels.Attributes, ", "))
	}
	if err != nil {
		return nil, t.explain(err, "")
	}
	list := make([]schemas.Operation, len(page.GetExecutions()))
	for i, info := range page.GetExecutions() {
		list[i] = t.outline(info)
	}
	slices.SortStableFunc(list, func(a, b schemas.Operation) int { return b.StartedAt.Compare(a.StartedAt) })
	return list, nil
}

// CountRunning counts the workflows that have not ended.
func (t *Temporal) CountRunning(ctx context.Context) (int64, error) {
	counted, err := t.client.CountWorkflow(ctx, &workflowservice.CountWorkflowExecutionsRequest{Query: isRunning})
	return counted.GetCount(), t.explain(err, "")
}

// Queue is about how many tasks wait for a worker.
type Queue struct {
	WorkflowTasks, ActivityTasks int64
	Polled                       time.Time // When a worker last asked for a task; zero if Temporal remembers none.
}

// Queue asks how long Varve's task queue is.
func (t *Temporal) Queue(ctx context.Context) (Queue, error) {
	workflows, workflowErr := t.describeQueue(ctx, enums.TASK_QUEUE_TYPE_WORKFLOW)
	activities, activityErr := t.describeQueue(ctx, enums.TASK_QUEUE_TYPE_ACTIVITY)
	queue := Queue{WorkflowTasks: workflows.GetStats().GetApproximateBacklogCount(), ActivityTasks: activities.GetStats().GetApproximateBacklogCount()}
	for _, poller := range activities.GetPollers() {
		if at := poller.GetLastAccessTime().AsTime(); at.After(queue.Polled) {
			queue.Polled = at
		}
	}
	return queue, t.explain(cmp.Or(workflowErr, activityErr), "")
}

func (t *Temporal) describeQueue(ctx context.Context, of enums.TaskQueueType) (*workflowservice.DescribeTaskQueueResponse, error) {
	return t.client.WorkflowService().DescribeTaskQueue(ctx, &workflowservice.DescribeTaskQueueRequest{
		Namespace: t.conn.Namespace, TaskQueueType: of, ReportStats: true,
		TaskQueue: &taskqueuepb.TaskQueue{Name: schemas.TaskQueue, Kind: enums.TASK_QUEUE_KIND_NORMAL},
	})
}
