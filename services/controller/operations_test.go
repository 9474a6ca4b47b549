package controller

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.temporal.io/sdk/activity"
	temporalclient "go.temporal.io/sdk/client"
	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/worker"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

// stage is a controller with a real Temporal, and a worker whose workflows are stand-ins.
type stage struct {
	running
	cluster  *fixture.Cluster
	temporal temporalclient.Client
	settled  *sync.Map // The runs that Settle was started for.
}

func TestOperations(t *testing.T) {
	t.Parallel()
	address := startTemporal(t)
	s := stage{cluster: fixture.NewCluster(t, pgtest.Start(t)), settled: new(sync.Map)}
	s.cluster.AddTenant("shop")
	s.running = startController(t, s.cluster.URL, address)
	s.await("GET /readyz", http.StatusOK)
	var err error
	s.temporal, err = temporalclient.Dial(temporalclient.Options{HostPort: address, Namespace: schemas.Namespace})
	must(t, err)
	defer s.temporal.Close()
	fixture.Await(t, "the status misses a worker", func() bool {
		health, err := s.Health(t.Context())
		return err == nil && strings.Contains(strings.Join(health.Problems, "\n"), "no worker")
	})
	w := s.newWorker()
	must(t, w.Start())
	defer w.Stop()

	t.Run("a second request never joins the first", s.twoRequests)
	t.Run("a failure keeps its message and code", s.failure)
	t.Run("a step that is being retried shows why", s.retries)
	t.Run("a step shows its progress, and the cluster its running operations", s.progress)
	t.Run("a terminated or unknown workflow has its claim settled", s.deadWorkflows)
}

var counted = schemas.Progress{Done: 3, Total: 8, Unit: "layers"}

// newWorker has CreateBranch take two steps, of which the second does as the branch's name says.
func (s stage) newWorker() worker.Worker {
	w := worker.New(s.temporal, schemas.TaskQueue, worker.Options{})
	w.RegisterActivityWithOptions(func(ctx context.Context, behaviour string) error {
		switch behaviour {
		case "fail":
			return temporal.NewNonRetryableApplicationError("past the head", string(schemas.CodeInvalid), nil)
		case "retry":
			return errors.New("no quorum")
		case "count":
			activity.RecordHeartbeat(ctx, "copying", counted)
			return errors.New("not yet") // The heartbeat stays with the step through its attempts.
		}
		return nil
	}, activity.RegisterOptions{Name: "Act"})
	w.RegisterWorkflowWithOptions(func(ctx workflow.Context, in schemas.CreateBranchInput) error {
		step := func(summary, behaviour string) error {
			options := workflow.ActivityOptions{
				Summary: summary, StartToCloseTimeout: time.Minute,
				RetryPolicy: &temporal.RetryPolicy{InitialInterval: 100 * time.Millisecond},
			}
			return workflow.ExecuteActivity(workflow.WithActivityOptions(ctx, options), "Act", behaviour).Get(ctx, nil)
		}
		if err := step("Claim", ""); err != nil {
			return err
		}
		return step("Branch", in.Name)
	}, workflow.RegisterOptions{Name: string(schemas.WorkflowCreateBranch)})
	w.RegisterWorkflowWithOptions(func(_ workflow.Context, in schemas.SettleInput) error {
		s.settled.Store(in.Run, true)
		return nil
	}, workflow.RegisterOptions{Name: string(schemas.WorkflowSettle)})
	return w
}

func (s stage) start(t *testing.T, name string) schemas.OperationID {
	started, err := s.CreateBranch(t.Context(), schemas.CreateBranchInput{Tenant: "shop", Name: name})
	must(t, err)
	if !strings.HasPrefix(started.URL, testUI+"/namespaces/varve/workflows/"+string(started.ID)) {
		t.Errorf("its link is %s", started.URL)
	}
	return started.ID
}

// ended relies on the long poll.
func (s stage) ended(t *testing.T, id schemas.OperationID, want schemas.Status) schemas.Operation {
	t.Helper()
	op, err := s.Operation(t.Context(), id, time.Minute)
	must(t, err)
	if op.Status != want || op.EndedAt.IsZero() || op.Type != schemas.WorkflowCreateBranch {
		t.Fatalf("the operation is %+v, want it %s", op, want)
	}
	return op
}

func (s stage) twoRequests(t *testing.T) {
	first, second := s.start(t, "retry"), s.start(t, "dev")
	want := []schemas.Step{{Name: "Claim", Status: schemas.StatusCompleted, Attempts: 1}, {Name: "Branch", Status: schemas.StatusCompleted, Attempts: 1}}
	if op := s.ended(t, second, schemas.StatusCompleted); !slices.Equal(op.Steps, want) || first == second {
		t.Errorf("after %s came %+v", first, op)
	}
	must(t, s.Cancel(t.Context(), first))
	fixture.Refused(t, s.Cancel(t.Context(), second), schemas.CodeConflict, "already completed")
	fixture.Refused(t, s.Cancel(t.Context(), "unknown"), schemas.CodeNotFound, "varve op list")
	s.expect(`POST `+shop+`/timeline {"name": "dev"}`, http.StatusAccepted, `"id":"create-branch-`)
}

func (s stage) failure(t *testing.T) {
	op := s.ended(t, s.start(t, "fail"), schemas.StatusFailed)
	if op.Error != "past the head" || op.ErrorCode != schemas.CodeInvalid || op.Steps[1].Status != schemas.StatusFailed || op.Steps[1].Error != op.Error {
		t.Errorf("the operation is %+v", op)
	}
}

func (s stage) progress(t *testing.T) {
	id := s.start(t, "count")
	fixture.Await(t, "the progress shows", func() bool {
		op, err := s.Operation(t.Context(), id, 50*time.Millisecond)
		must(t, err)
		return len(op.Steps) == 2 && op.Steps[1].Note == "copying" && *op.Steps[1].Progress == counted
	})
	fixture.Await(t, "the status lists it", func() bool {
		health, err := s.Health(t.Context())
		must(t, err)
		return len(health.Operations) == 1 && health.Operations[0].ID == id && health.Operations[0].Summary == "Create branch shop/count"
	})
	must(t, s.Cancel(t.Context(), id))
	s.ended(t, id, schemas.StatusCancelled)
}

func (s stage) retries(t *testing.T) {
	id := s.start(t, "retry")
	fixture.Await(t, "the attempts show", func() bool {
		op, err := s.Operation(t.Context(), id, 50*time.Millisecond)
		must(t, err)
		return op.Status == schemas.StatusRunning && len(op.Steps) == 2 && op.Steps[1].Attempts > 1 && op.Steps[1].Error == "no quorum"
	})
	must(t, s.Cancel(t.Context(), id))
	if op := s.ended(t, id, schemas.StatusCancelled); op.Steps[1].Status != schemas.StatusCancelled {
		t.Errorf("the operation is %+v", op)
	}
}

func (s stage) deadWorkflows(t *testing.T) {
	ctx := t.Context()
	const id = "typed in/the UI"
	run, err := s.temporal.ExecuteWorkflow(ctx, temporalclient.StartWorkflowOptions{ID: id, TaskQueue: schemas.TaskQueue},
		string(schemas.WorkflowCreateBranch), schemas.CreateBranchInput{Name: "retry"})
	must(t, err)
	fixture.Await(t, "it is listed", func() bool {
		list, err := s.Operations(ctx)
		must(t, err)
		return len(list) > 0 && list[0].ID == id
	})
	claim := func(run, branch string) {
		holder := catalog.Holder{ID: catalog.ClaimID(run), Operation: id, Workflow: schemas.WorkflowCreateBranch}
		if branch == "unknown" {
			holder.Operation = "forgotten"
		}
		_, err := s.cluster.ClaimNewBranch(ctx, holder, "shop", branch, schemas.MainBranch)
		must(t, err)
	}
	settled := func(run string) bool {
		_, found := s.settled.Load(run)
		return found
	}
	expectSettled := func(run string) { fixture.Await(t, "Settle runs for "+run, func() bool { return settled(run) }) }
	claim(run.GetRunID(), "alive")
	claim("a run of no workflow", "unknown")
	expectSettled("a run of no workflow")
	claim("an earlier run of its id", "earlier")
	expectSettled("an earlier run of its id")
	if settled(run.GetRunID()) {
		t.Fatal("the claim of a live workflow was settled")
	}

	must(t, s.temporal.TerminateWorkflow(ctx, id, "", "a test"))
	expectSettled(run.GetRunID())
	if op := s.ended(t, id, schemas.StatusFailed); !strings.Contains(op.Error, "terminated (a test)") {
		t.Errorf("the operation is %+v", op)
	}
}
