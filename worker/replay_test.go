package worker

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"go.temporal.io/sdk/client"
	"go.temporal.io/sdk/interceptor"
	"go.temporal.io/sdk/log"
	sdk "go.temporal.io/sdk/worker"

	"github.com/pgvarve/varve/schemas"
)

// An operation may be running when its worker is upgraded, so a change that fails here
// needs workflow.GetVersion. CONTRIBUTING.md says how, and how to record a history.
func TestRecordedHistoriesReplay(t *testing.T) {
	paths, err := filepath.Glob("../workflows/testdata/*.json")
	if err != nil {
		t.Fatal(err)
	}
	covered := map[schemas.WorkflowName]bool{}
	for _, path := range paths {
		// The worker that takes a run over may know more, or less, of the search attributes.
		for _, searchable := range []bool{false, true} {
			if name, steps, err := replay(path, searchable); err != nil {
				t.Errorf("%s: %v", path, err)
			} else if steps > 0 {
				covered[name] = true
			}
		}
	}
	for name := range procedures {
		if !covered[name] {
			t.Errorf("workflows/testdata has no history of %s that takes a step, and replays", name)
		}
	}
}

func replay(path string, searchable bool) (name schemas.WorkflowName, steps int, err error) {
	file, err := os.Open(path)
	if err != nil {
		return "", 0, err
	}
	defer file.Close()
	history, err := client.HistoryFromJSON(file, client.HistoryJSONOptions{})
	if err != nil {
		return "", 0, err
	}
	for _, event := range history.GetEvents() {
		if started := event.GetWorkflowExecutionStartedEventAttributes(); started != nil {
			name = schemas.WorkflowName(started.GetWorkflowType().GetName())
		}
		if event.GetActivityTaskCompletedEventAttributes() != nil || event.GetChildWorkflowExecutionCompletedEventAttributes() != nil {
			steps++
		}
	}
	replayer, err := sdk.NewWorkflowReplayerWithOptions(sdk.WorkflowReplayerOptions{
		DisableDeadlockDetection: true,
		Interceptors:             []interceptor.WorkerInterceptor{&labeller{searchable: func() bool { return searchable }}},
	})
	if err != nil {
		return name, steps, err
	}
	registerWorkflows(replayer)
	return name, steps, replayer.ReplayWorkflowHistory(log.NewStructuredLogger(slog.New(slog.DiscardHandler)), history)
}
