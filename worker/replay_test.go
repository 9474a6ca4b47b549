package worker

import (
	"log/slog"
	"path/filepath"
	"testing"

	"go.temporal.io/sdk/log"
	sdk "go.temporal.io/sdk/worker"
)

// An operation may be running when its worker is upgraded, so a change that fails here
// needs workflow.GetVersion. To add a history, download it from the Temporal UI as JSON.
func TestRecordedHistoriesReplay(t *testing.T) {
	histories, err := filepath.Glob("../workflows/testdata/*.json")
	if err != nil || len(histories) == 0 {
		t.Fatalf("found no histories: %v", err)
	}
	replayer, err := sdk.NewWorkflowReplayerWithOptions(sdk.WorkflowReplayerOptions{DisableDeadlockDetection: true})
	if err != nil {
		t.Fatal(err)
	}
	registerWorkflows(replayer)
	logger := log.NewStructuredLogger(slog.New(slog.DiscardHandler))
	for _, history := range histories {
		if err := replayer.ReplayWorkflowHistoryFromJSONFile(logger, history); err != nil {
			t.Errorf("%s: %v", history, err)
		}
	}
}
