package workflows

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"time"

	"go.temporal.io/sdk/activity"
	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/log"
	"go.temporal.io/sdk/testsuite"
	sdk "go.temporal.io/sdk/worker"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
)

// fullNode stands in for a drain's steps and children.
type fullNode struct {
	mu                                   sync.Mutex
	left, events, begun, running, widest int
}

func (n *fullNode) step(ctx context.Context, _ converter.EncodedValues) (any, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.events += eventsPerStep
	switch activity.GetInfo(ctx).ActivityType.Name {
	case "BeginJob":
		n.begun++
		return 1, nil
	case "PlanMoves":
		return activities.Moves{Next: make([]schemas.RelocateInput, min(n.left, activities.MovesPerRound)), Planned: n.left}, nil
	}
	return nil, nil
}

func (n *fullNode) relocate(ctx workflow.Context, _ json.RawMessage) error {
	count := func(change func()) { n.mu.Lock(); defer n.mu.Unlock(); change() }
	count(func() { n.running++; n.widest = max(n.widest, n.running) })
	defer count(func() { n.running, n.left, n.events = n.running-1, n.left-1, n.events+eventsPerStep })
	return workflow.Sleep(ctx, time.Second)
}

func TestDrainOfTenThousandStaysWithinTemporalsLimits(t *testing.T) {
	const partitions = 10_000
	var (
		node   = &fullNode{left: partitions}
		sofar  MoveTour
		report schemas.MoveReport
	)
	for input, more := json.RawMessage(`{"node": 1}`), true; more; {
		var suite testsuite.WorkflowTestSuite
		suite.SetLogger(log.NewStructuredLogger(slog.New(slog.DiscardHandler)))
		env := suite.NewTestWorkflowEnvironment()
		env.SetTestTimeout(time.Minute).SetWorkerOptions(sdk.Options{DeadlockDetectionTimeout: time.Minute})
		env.RegisterDynamicActivity(node.step, activity.DynamicRegisterOptions{})
		env.RegisterWorkflowWithOptions(node.relocate, workflow.RegisterOptions{Name: string(schemas.WorkflowRelocate)})
		node.events = 0
		env.ExecuteWorkflow(Drain, input, sofar)
		next, continues := errors.AsType[*workflow.ContinueAsNewError](env.GetWorkflowError())
		var err error
		if more = continues; more {
			err = converter.GetDefaultDataConverter().FromPayloads(next.Input, &input, &sofar)
		} else {
			err = env.GetWorkflowResult(&report)
		}
		if err != nil || node.events > 10_000 {
			t.Fatalf("a run has %d events, and the error %v", node.events, err)
		}
	}
	if report.Moved != partitions || report.Left != 0 || node.begun != 1 || node.widest != movesInFlight {
		t.Errorf("it reports %+v, began %d jobs, and ran up to %d moves at once", report, node.begun, node.widest)
	}
}
