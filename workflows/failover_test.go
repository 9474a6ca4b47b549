package workflows

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"sync"
	"testing"

	"go.temporal.io/sdk/activity"
	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/log"
	"go.temporal.io/sdk/testsuite"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
)

// crowd stands in for the steps and children that empty a pageserver, and counts what they
// would add to a history.
type crowd struct {
	mu           sync.Mutex
	left, events int
}

// eventsPerStep is the most that an activity or a child adds: three of its own, and two
// workflow tasks of three.
const eventsPerStep = 9

func (c *crowd) step(ctx context.Context, _ converter.EncodedValues) (any, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.events += eventsPerStep
	switch activity.GetInfo(ctx).ActivityType.Name {
	case "AttachElsewhere":
		moved := min(c.left, activities.FailoverBatch)
		c.left -= moved
		return activities.Round{Moved: moved, More: moved == activities.FailoverBatch}, nil
	case "PlanEvacuation":
		return activities.Evacuation{Moves: make([]schemas.RelocateInput, min(c.left, 8))}, nil
	}
	return nil, nil
}

func (c *crowd) relocate(workflow.Context, json.RawMessage) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.left, c.events = c.left-1, c.events+eventsPerStep
	return nil
}

func TestTenThousandPartitionsStayWithinTemporalsLimits(t *testing.T) {
	const warningAt = 10_240 // Temporal ends a history at 51,200.
	for name, procedure := range map[schemas.WorkflowName]any{schemas.WorkflowFailover: Failover, schemas.WorkflowEvacuate: Evacuate} {
		c, input, runs := &crowd{left: 10_000}, json.RawMessage(`{"node": 1}`), 0
		for ; input != nil; runs++ {
			var suite testsuite.WorkflowTestSuite
			suite.SetLogger(log.NewStructuredLogger(slog.New(slog.DiscardHandler)))
			env := suite.NewTestWorkflowEnvironment()
			env.RegisterDynamicActivity(c.step, activity.DynamicRegisterOptions{})
			env.RegisterWorkflowWithOptions(c.relocate, workflow.RegisterOptions{Name: string(schemas.WorkflowRelocate)})
			env.RegisterWorkflowWithOptions(procedure, workflow.RegisterOptions{Name: string(name)})
			c.events = 0
			env.ExecuteWorkflow(string(name), input)
			err := env.GetWorkflowError()
			if input = nil; c.events > warningAt {
				t.Fatalf("a run of %s has %d events", name, c.events)
			}
			if next, ok := errors.AsType[*workflow.ContinueAsNewError](err); ok {
				input = next.Input.GetPayloads()[0].GetData()
			} else if err != nil {
				t.Fatal(err)
			}
		}
		if c.left != 0 || runs < 2 {
			t.Errorf("%s left %d partitions after %d runs", name, c.left, runs)
		}
	}
}

func TestMistypedNodeFailsBeforeAnyStep(t *testing.T) {
	for _, procedure := range []any{Failover, Evacuate} {
		for input, words := range map[string]string{`{}`: `"node" is missing`, `{"node": "one"}`: "not a node id", `{"id": 1}`: `no field "id"`} {
			var s script
			expectFailure(t, s.play(procedure, input), schemas.CodeInvalid, words)
			s.expect(t)
		}
	}
}
