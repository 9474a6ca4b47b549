package workflows

import (
	"cmp"
	"encoding/json"
	"fmt"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
)

const (
	nodesPerRun = 50
	// A drain or a fill that is refused is asked for again, so many times.
	childAttempts = 3
	childPause    = 2 * time.Second
	hookDeadline  = 5 * time.Minute
	maxWarnings   = 100
)

var (
	beginRestart = step{name: "Claim the rolling restart", activity: do.BeginJob}
	listRestarts = step{name: "List the nodes", activity: do.ListRestarts}
)

// RestartTour is how far a RollingRestart has come.
type RestartTour struct {
	job
	Nodes  []schemas.NodeID      `json:"nodes"`
	Next   int                   `json:"next"`
	Report schemas.RestartReport `json:"report"`
}

// rollingRestart is one run of RollingRestart.
type rollingRestart struct {
	RestartTour
	op       *operation
	role     schemas.Role
	timeouts schemas.RestartTimeouts
}

// RollingRestart restarts pageservers or safekeepers, one at a time. A drain or a fill that
// fails does not stop it, but a node that does not come back does. Its input is a
// schemas.RollingRestartInput.
func RollingRestart(ctx workflow.Context, input json.RawMessage, sofar RestartTour) (none schemas.RestartReport, err error) {
	r := &rollingRestart{RestartTour: sofar}
	in, err := form[schemas.RollingRestartInput]{
		example: `{}, or {"role": "safekeeper", "nodes": [1, 2], "restart_timeout": "10m"}`,
		check:   func(in *schemas.RollingRestartInput) (err error) { r.timeouts, err = in.Check(); return err },
	}.read(input)
	if err != nil {
		return none, err
	}
	err = r.hold(ctx, beginRestart, 0, finishJob, func(op *operation) error {
		r.op, r.role = op, in.Role
		if r.Next == 0 {
			r.Report.Restarted = []schemas.NodeID{}
			if err := op.take(listRestarts, &r.Nodes, in.Role, in.Nodes); err != nil {
				return err
			}
		}
		return r.restartAll(input)
	})
	return r.Report, err
}

func (r *rollingRestart) restartAll(input json.RawMessage) error {
	ctx := r.op.ctx
	for taken := 0; ; taken++ {
		showProgress(ctx, r.Next, len(r.Nodes), string(r.role)+"s")
		if r.Next == len(r.Nodes) {
			break
		}
		if taken == nodesPerRun {
			return continueJob(ctx, input, r.RestartTour)
		}
		if err := holdIfPaused(ctx); err != nil {
			return err
		}
		if err := r.takeTurn(activities.Turn{Job: r.Job, Role: r.role, Node: r.Nodes[r.Next]}); err != nil {
			return err
		}
		r.Next++
	}
	if r.role == schemas.RoleSafekeeper {
		return nil
	}
	// A fill can take back only what its node is a secondary of.
	return r.attempt("the final rebalance", schemas.WorkflowRebalance, schemas.RebalanceInput{}, r.timeouts.Fill)
}

func (r *rollingRestart) takeTurn(turn activities.Turn) error {
	var found activities.Condition
	if err := r.op.take(stepOn(turn, "Look at %s", do.InspectNode), &found, turn); err != nil {
		return err
	}
	if found.IsBusy() { // Its own drain would be refused, and the restart would stall readers.
		wait := stepOn(turn, "Wait for the drain or the fill that %s has", do.AwaitIdle)
		wait.deadline = r.timeouts.Drain
		if err := r.op.take(wait, &found, turn); err != nil && r.op.ctx.Err() != nil {
			return err
		}
	}
	switch {
	case found.Unfit != "":
		r.warn("left out %s %d, for %s", turn.Role, turn.Node, found.Unfit)
		return nil
	case turn.Role == schemas.RolePageserver:
		return r.restartPageserver(turn, found)
	}
	if err := r.op.take(r.waitOn(turn, "Wait until every quorum can spare %s", do.AwaitSpare), nil, turn); err != nil {
		return err
	}
	if err := r.restart(turn, found); err != nil {
		return err
	}
	return r.op.take(r.waitOn(turn, "Wait until %s has caught up", do.AwaitCaughtUp), nil, turn)
}

func (r *rollingRestart) restartPageserver(turn activities.Turn, found activities.Condition) (err error) {
	in := schemas.NodeInput{Node: turn.Node}
	if found.Policy != schemas.PolicyPauseForRestart {
		err = r.attempt(fmt.Sprint("the drain of pageserver ", turn.Node), schemas.WorkflowDrain, in, r.timeouts.Drain)
	}
	if err == nil {
		err = r.restart(turn, found)
	}
	if paused := found.Policy == schemas.PolicyPause; err != nil || paused {
		steady, _ := workflow.NewDisconnectedContext(r.op.ctx)
		return cmp.Or(err, r.op.execute(steady, stepOn(turn, "Restore the policy of %s", do.ResumePageserver), nil, turn, found.Policy))
	}
	return r.attempt(fmt.Sprint("the fill of pageserver ", turn.Node), schemas.WorkflowFill, in, r.timeouts.Fill)
}

func (r *rollingRestart) restart(turn activities.Turn, found activities.Condition) error {
	var ended time.Time
	restart := stepOn(turn, "Restart %s", do.RestartNode)
	restart.attempts, restart.deadline = childAttempts, hookDeadline
	if err := r.op.ctx.Err(); err != nil {
		return err
	}
	steady, _ := workflow.NewDisconnectedContext(r.op.ctx) // A command that is cut short could leave the node stopped.
	if err := r.op.execute(steady, restart, &ended, turn, found.Started); err != nil {
		return err
	}
	if err := r.op.take(r.waitOn(turn, "Wait until %s is back", do.AwaitReturn), nil, turn, ended); err != nil {
		return err
	}
	r.Report.Restarted = append(r.Report.Restarted, turn.Node)
	return nil
}

func stepOn(turn activities.Turn, format string, activity any) step {
	return step{name: fmt.Sprintf(format, fmt.Sprintf("%s %d", turn.Role, turn.Node)), activity: activity}
}

func (r *rollingRestart) waitOn(turn activities.Turn, format string, activity any) step {
	s := stepOn(turn, format, activity)
	s.deadline = r.timeouts.Restart
	return s
}

// attempt runs a child that the restart can do without, and cancels it after the timeout.
// It fails only if the restart itself is cancelled.
func (r *rollingRestart) attempt(what string, name schemas.WorkflowName, input any, timeout time.Duration) error {
	ctx, cancel := workflow.WithCancel(r.op.ctx)
	defer cancel()
	workflow.Go(ctx, func(ctx workflow.Context) {
		if workflow.Sleep(ctx, timeout) == nil {
			cancel()
		}
	})
	var (
		report schemas.MoveReport
		err    error
	)
	for tries := 1; ctx.Err() == nil; tries++ {
		child := startChild(ctx, name, input)
		if err = childOutcome(ctx, child); err == nil {
			err = child.Get(ctx, &report)
		}
		if err == nil || tries == childAttempts || workflow.Sleep(ctx, childPause) != nil {
			break
		}
	}
	r.Report.Moved += report.Moved
	switch {
	case err != nil && ctx.Err() != nil:
		r.warn("%s was cancelled after %s", what, schemas.FormatDuration(timeout))
	case err != nil:
		r.warn("%s failed: %s", what, message(err))
	case report.Left > 0:
		r.warn("%s left %d partitions where they were: %s", what, report.Left, cmp.Or(report.Failure, "they have no warm secondary"))
	}
	return r.op.ctx.Err()
}

func (r *rollingRestart) warn(format string, args ...any) {
	if len(r.Report.Warnings) < maxWarnings {
		r.Report.Warnings = append(r.Report.Warnings, fmt.Sprintf(format, args...))
	}
}
