package workflows

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"go.temporal.io/sdk/activity"
	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/log"
	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/testsuite"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// procedure is what a workflow is expected to do.
type procedure struct {
	name     schemas.WorkflowName
	workflow any
	input    string
	forward  string            // Its activities up to and including the point of no return.
	rest     string            // Those after it.
	undo     map[string]string // The undo steps, from each activity at which they change.
}

var (
	relocation = procedure{
		schemas.WorkflowRelocate, Relocate, `{"tenant": "shop", "to": "2"}`,
		"ClaimPartition CommitSource WarmTarget CutOver CatchUp CommitTarget", "SwitchEndpoints RetireSource Release",
		map[string]string{"ClaimPartition": "RestoreTarget", "CutOver": "RestoreSource SwitchEndpoints RestoreTarget"},
	}
	procedures = []procedure{relocation, {
		schemas.WorkflowCreateTenant, CreateTenant, `{"name": "shop"}`,
		"ClaimNewTenant CheckVersion AttachTenant Initdb PlaceSecondaries Publish", "",
		map[string]string{"ClaimNewTenant": "DetachTenant", "Publish": "DeleteLogs DetachTenant"},
	}, {
		schemas.WorkflowCreateBranch, CreateBranch, `{"tenant": "shop", "name": "feature/x"}`,
		"ClaimNewBranch Fork Publish", "",
		map[string]string{"ClaimNewBranch": "DropBranch", "Publish": "DeleteLogs DropBranch"},
	}, {
		schemas.WorkflowResetBranch, ResetBranch, `{"tenant": "shop", "branch": "main", "at": "10m"}`,
		"ClaimReset Fork Publish", "StopOldEndpoint ExchangeNames Release RestartEndpoint",
		map[string]string{"ClaimReset": "DropBranch", "Publish": "DeleteLogs DropBranch"},
	}, {
		schemas.WorkflowDeleteTenant, DeleteTenant, `{"tenant": "shop"}`,
		"ClaimTenant Decide", "StopEndpoints DetachTenant DeleteLogs Release", nil,
	}, {
		schemas.WorkflowDeleteBranch, DeleteBranch, `{"tenant": "shop", "branch": "dev"}`,
		"ClaimBranch Decide", "StopEndpoints DropBranch DeleteLogs Release", nil,
	}}
)

func (p procedure) steps() []string { return strings.Fields(p.forward) }

// undoAt returns the activities that follow an abort at step i.
func (p procedure) undoAt(i int) string {
	var undo string
	for _, name := range p.steps()[:i+1] {
		if changed, ok := p.undo[name]; ok {
			undo = changed
		}
	}
	return "Abort " + undo + " Release"
}

func (p procedure) pastNoReturn() catalog.Phase {
	if p.rest == "" {
		return catalog.Finished
	}
	return catalog.Decided
}

// script stands in for every activity, and records their order.
type script struct {
	failures map[string]error
	cancelAt string
	standing activities.Standing
	calls    []string
}

func (s *script) play(workflow any, input string) error {
	var suite testsuite.WorkflowTestSuite
	suite.SetLogger(log.NewStructuredLogger(slog.New(slog.DiscardHandler)))
	env := suite.NewTestWorkflowEnvironment()
	env.SetOnActivityStartedListener(func(info *activity.Info, _ context.Context, _ converter.EncodedValues) {
		if info.Attempt == 1 {
			s.calls = append(s.calls, info.ActivityType.Name)
		}
		if info.ActivityType.Name == s.cancelAt {
			env.CancelWorkflow()
		}
	})
	env.RegisterDynamicActivity(func(ctx context.Context, _ converter.EncodedValues) (any, error) {
		name := activity.GetInfo(ctx).ActivityType.Name
		if name == "Abort" {
			return s.standing, s.failures[name]
		}
		return "claim", s.failures[name]
	}, activity.DynamicRegisterOptions{})
	if input == "" {
		env.ExecuteWorkflow(workflow, nil)
	} else {
		env.ExecuteWorkflow(workflow, json.RawMessage(input))
	}
	return env.GetWorkflowError()
}

func (s *script) expect(t *testing.T, parts ...string) {
	t.Helper()
	if want := strings.Fields(strings.Join(parts, " ")); !slices.Equal(s.calls, want) {
		t.Errorf("took the steps\n%v\nwant\n%v", s.calls, want)
	}
}

func failure(name string, code schemas.Code) map[string]error {
	return map[string]error{name: activities.Failure(schemas.Errorf(code, "%s broke", name))}
}

func expectFailure(t *testing.T, err error, code schemas.Code, words string) {
	t.Helper()
	got, ok := errors.AsType[*temporal.ApplicationError](err)
	if !ok || got.Type() != string(code) || !got.NonRetryable() || !strings.Contains(got.Message(), words) {
		t.Errorf("got %v, want a final %s failure with %q", err, code, words)
	}
}

var undoing = activities.Standing{Phase: catalog.Undoing}

func TestStepsRunInTheOrderOfTheDesign(t *testing.T) {
	for _, p := range procedures {
		var s script
		if err := s.play(p.workflow, p.input); err != nil {
			t.Errorf("%s: %v", p.name, err)
		}
		s.expect(t, p.forward, p.rest)
	}
}

func TestFailureAtEachStepIsUndoneNewestFirst(t *testing.T) {
	for _, p := range procedures {
		for i, name := range p.steps() {
			for _, code := range []schemas.Code{schemas.CodeConflict, schemas.CodeUnavailable} {
				s := script{failures: failure(name, code), standing: undoing}
				expectFailure(t, s.play(p.workflow, p.input), code, name+" broke")
				if i == 0 {
					s.expect(t, name) // Nothing was claimed.
				} else {
					s.expect(t, strings.Join(p.steps()[:i+1], " "), p.undoAt(i))
				}
			}
		}
	}
}

func TestCancelAtEachStepIsUndoneNewestFirst(t *testing.T) {
	for _, p := range procedures {
		for i, name := range p.steps() {
			s := script{cancelAt: name, standing: undoing}
			if i > 0 { // Keep it from finishing before the cancel arrives.
				s.failures = failure(name, schemas.CodeUnavailable)
			}
			if err := s.play(p.workflow, p.input); !temporal.IsCanceledError(err) {
				t.Errorf("%s, cancelled at %s: got %v", p.name, name, err)
			}
			s.expect(t, strings.Join(p.steps()[:i+1], " "), p.undoAt(i))
		}
	}
}

func TestCancelAfterThePointOfNoReturnFinishes(t *testing.T) {
	for _, p := range procedures {
		for name := range strings.FieldsSeq(p.rest) {
			s := script{cancelAt: name}
			if err := s.play(p.workflow, p.input); err != nil {
				t.Errorf("%s, cancelled at %s: %v", p.name, name, err)
			}
			s.expect(t, p.forward, p.rest)
		}
	}
}

func TestDecisionWhoseReplyIsLostIsNotUndone(t *testing.T) {
	for _, p := range procedures {
		last := p.steps()[len(p.steps())-1]
		for _, cancelAt := range []string{"", last} {
			s := script{failures: failure(last, schemas.CodeUnavailable), cancelAt: cancelAt, standing: activities.Standing{Phase: p.pastNoReturn()}}
			if err := s.play(p.workflow, p.input); err != nil {
				t.Errorf("%s: %v", p.name, err)
			}
			s.expect(t, p.forward, "Abort", p.rest)
		}
	}
}

func TestClaimStaysUntilTheLastStepsAreTaken(t *testing.T) {
	s := script{failures: failure("SwitchEndpoints", schemas.CodeUnavailable)}
	expectFailure(t, s.play(Relocate, relocation.input), schemas.CodeUnavailable, "past its point of no return")
	s.expect(t, relocation.forward, "SwitchEndpoints")

	s = script{failures: failure("RestoreTarget", schemas.CodeUnavailable), cancelAt: "ClaimPartition", standing: undoing}
	expectFailure(t, s.play(Relocate, relocation.input), schemas.CodeUnavailable, "it was cancelled; it is not yet undone")
	s.expect(t, "ClaimPartition Abort RestoreTarget")
}

func TestTerminatedWorkflowIsSettled(t *testing.T) {
	for _, p := range procedures {
		for phase, want := range map[catalog.Phase]string{
			catalog.Undoing:  p.undoAt(len(p.steps()) - 1),
			catalog.Undone:   "Abort",
			p.pastNoReturn(): "Abort " + p.rest,
		} {
			s := script{standing: activities.Standing{Workflow: p.name, Phase: phase}}
			if err := s.play(Settle, `{"run": "r"}`); err != nil {
				t.Errorf("%s, %s: %v", p.name, phase, err)
			}
			s.expect(t, want)
		}
	}
}

func TestMistypedInputFailsBeforeAnyStep(t *testing.T) {
	for _, test := range []struct {
		workflow     any
		input, words string
	}{
		{Relocate, ``, `such as {"tenant": "shop", "partition": 0, "to": 2}`},
		{Relocate, `"shop"`, "not an object"},
		{Relocate, `[{"tenant": "shop"}]`, "not an object"},
		{Relocate, `{"tenant": "shop", "too": 2}`, `no field "too" (fields: tenant, partition, to)`},
		{Relocate, `{"tenant": 7, "to": 2}`, `"tenant" must be text`},
		{Relocate, `{"tenant": "shop", "partition": -1, "to": 2}`, `"partition" must be a whole number`},
		{Relocate, `{"tenant": "shop", "to": "two"}`, "not a node id"},
		{Relocate, `{"tenant": "shop"}`, `"to" is missing`},
		{Relocate, `{}`, `"tenant" is missing`},
		{CreateTenant, `{}`, `"name" is missing`},
		{CreateTenant, `{"name": "a/b"}`, "cannot name a tenant"},
		{CreateTenant, `{"name": "a", "partitions": 3}`, "a power of two from 1 to 256"},
		{CreateTenant, `{"name": "a", "secondaries": -1}`, "0 or more"},
		{CreateTenant, `{"name": "a", "pg_version": 99999999999}`, "not a major version"},
		{CreateBranch, `{"tenant": "shop", "name": "a..b"}`, "cannot name a branch"},
		{CreateBranch, `{"tenant": "shop", "name": "a", "at": "12"}`, "not an LSN"},
		{CreateBranch, `{"tenant": "shop", "name": "a", "at": "2026-03-04 11:20"}`, "has no zone"},
		{ResetBranch, `{"tenant": "shop", "branch": "a", "at": "2999-01-01T00:00:00Z"}`, "in the future"},
		{ResetBranch, `{"tenant": "shop", "branch": "a", "keep_as": "a..b"}`, "cannot name a branch"},
		{DeleteBranch, `{"tenant": "shop"}`, `"branch" is missing`},
		{DeleteTenant, `{"name": "shop"}`, `no field "name"`},
		{Settle, `{}`, `"run" is missing`},
	} {
		var s script
		expectFailure(t, s.play(test.workflow, test.input), schemas.CodeInvalid, test.words)
		s.expect(t)
	}
}
