package workflows

import (
	"log/slog"
	"testing"
	"time"

	"go.temporal.io/sdk/log"
	"go.temporal.io/sdk/testsuite"
	"go.temporal.io/sdk/worker"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
)

func TestProgressAddsFewEvents(t *testing.T) {
	const count = 5000
	for total, most := range map[int]int{count: 101, 0: 120} {
		var (
			suite  testsuite.WorkflowTestSuite
			last   schemas.Progress
			events int
		)
		suite.SetLogger(log.NewStructuredLogger(slog.New(slog.DiscardHandler)))
		env := suite.NewTestWorkflowEnvironment()
		env.SetWorkerOptions(worker.Options{DeadlockDetectionTimeout: time.Minute})
		env.ExecuteWorkflow(func(ctx workflow.Context) error {
			for done := range count + 1 {
				showProgress(ctx, done, total, "partitions")
				if now, _ := lastProgress(ctx); now != last {
					last, events = now, events+1
				}
			}
			return nil
		})
		if err := env.GetWorkflowError(); err != nil || events > most || last.Done < count*7/8 || total != 0 && last.Done != count {
			t.Errorf("with a total of %d: %d events, of which the last is %q (%v)", total, events, last, err)
		}
	}
}
