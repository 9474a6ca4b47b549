// Package steptest disturbs a workflow at each of its steps in turn, in Temporal's test
// environment. A step is one activity, with all its attempts.
package steptest

import (
	"context"
	"fmt"
	"sync"
	"testing"

	"go.temporal.io/sdk/activity"
	"go.temporal.io/sdk/interceptor"
	"go.temporal.io/sdk/testsuite"

	"github.com/pgvarve/varve/schemas"
)

// Kind is what happens at the step.
type Kind string

// The kinds.
const (
	None         Kind = "Undisturbed"
	CancelBefore Kind = "CancelBefore" // The workflow is cancelled, and the attempt has no effect.
	CancelAfter  Kind = "CancelAfter"  // It is cancelled, and the attempt takes effect unreported.
	LostReply    Kind = "LostReply"    // The attempt takes effect unreported, and is made again.
	Terminate    Kind = "Terminate"    // The attempt takes effect, and no other ever runs.
)

// Fault is one disturbance of one run.
type Fault struct {
	Kind Kind
	Step string // The activity's name.

	index int // Among the run's steps.

	mu       sync.Mutex
	steps    []string
	attempts []func()
	struck   bool
}

// Sweep calls run once with no fault, to learn the steps, and then in a subtest for each
// step and kind; no kinds means all. run must start from the same state each time, and
// give the fault's Interceptor to the one workflow that is under test.
func Sweep(t *testing.T, run func(*testing.T, *Fault), kinds ...Kind) {
	t.Helper()
	if len(kinds) == 0 {
		kinds = []Kind{CancelBefore, CancelAfter, LostReply, Terminate}
	}
	plain := &Fault{Kind: None}
	if !t.Run(string(None), func(t *testing.T) { run(t, plain) }) {
		return
	}
	if len(plain.steps) == 0 {
		t.Fatal("the undisturbed run took no step: give the fault's interceptor to the worker, and filter no subtest out")
	}
	for index, step := range plain.steps {
		for _, kind := range kinds {
			t.Run(fmt.Sprint(kind, "-", index+1, "-", step), func(t *testing.T) {
				f := &Fault{Kind: kind, Step: step, index: index}
				if run(t, f); !f.struck {
					t.Errorf("the run did not come to that step: it took %v", f.steps)
				}
			})
		}
	}
}

// Cancels reports whether the workflow is asked to cancel.
func (f *Fault) Cancels() bool { return f.Kind == CancelBefore || f.Kind == CancelAfter }

// RunLate makes an attempt at each of the run's steps again, newest first, as if it had
// timed out and were only now getting through. Call it when the workflow has ended.
func (f *Fault) RunLate() {
	for i := len(f.attempts) - 1; i >= 0; i-- {
		f.attempts[i]()
	}
}

// Interceptor goes after activities.Interceptor in the options of env's worker.
func (f *Fault) Interceptor(env *testsuite.TestWorkflowEnvironment) interceptor.WorkerInterceptor {
	return &workerInterceptor{fault: f, env: env}
}

type workerInterceptor struct {
	interceptor.WorkerInterceptorBase
	fault *Fault
	env   *testsuite.TestWorkflowEnvironment
}

func (w *workerInterceptor) InterceptActivity(_ context.Context, next interceptor.ActivityInboundInterceptor) interceptor.ActivityInboundInterceptor {
	return &activityInterceptor{interceptor.ActivityInboundInterceptorBase{Next: next}, w}
}

type activityInterceptor struct {
	interceptor.ActivityInboundInterceptorBase
	worker *workerInterceptor
}

var (
	errLost       = schemas.Errorf(schemas.CodeUnavailable, "the reply was lost")
	errTerminated = schemas.Errorf(schemas.CodeConflict, "the workflow was terminated")
)

func (a *activityInterceptor) ExecuteActivity(ctx context.Context, in *interceptor.ExecuteActivityInput) (any, error) {
	f := a.worker.fault
	attempt := func() { _, _ = a.Next.ExecuteActivity(context.WithoutCancel(ctx), in) } // Nobody hears its outcome.
	strikes, over := f.arrive(activity.GetInfo(ctx), attempt)
	switch {
	case over:
		return nil, errTerminated
	case !strikes:
		return a.Next.ExecuteActivity(ctx, in)
	case f.Kind != CancelBefore:
		attempt()
	}
	if f.Cancels() {
		a.worker.env.CancelWorkflow()
	}
	return nil, errLost
}

// arrive records an attempt. It says whether the fault strikes it, or has ended the run.
func (f *Fault) arrive(info activity.Info, attempt func()) (strikes, over bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if over = f.struck && f.Kind == Terminate; over || info.Attempt > 1 {
		return false, over
	}
	strikes = f.Kind != None && len(f.steps) == f.index
	f.steps, f.attempts = append(f.steps, info.ActivityType.Name), append(f.attempts, attempt)
	f.struck = f.struck || strikes
	return strikes, false
}
