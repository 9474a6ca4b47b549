package workflows

import (
	"cmp"
	"time"

	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
)

const (
	// defaultDeadline is how long a step is retried. It outlasts a node's restart.
	defaultDeadline = time.Minute
	// heartbeatTimeout is how long the death of a worker goes unnoticed.
	heartbeatTimeout = 4 * activities.HeartbeatInterval
)

// step is an activity, under the name that operators see.
type step struct {
	name     string
	activity any
	deadline time.Duration // For all its attempts; zero for defaultDeadline.
	attempts int32         // Zero for as many as the deadline allows.
}

func (s step) options() workflow.ActivityOptions {
	return workflow.ActivityOptions{
		Summary:                s.name,
		ScheduleToCloseTimeout: cmp.Or(s.deadline, defaultDeadline),
		HeartbeatTimeout:       heartbeatTimeout,
		// An undo step should not overtake the request that it undoes.
		WaitForCancellation: true,
		RetryPolicy: &temporal.RetryPolicy{
			InitialInterval:    100 * time.Millisecond,
			BackoffCoefficient: 2,
			MaximumInterval:    2 * time.Second,
			MaximumAttempts:    s.attempts,
		},
	}
}

func (s step) asUndo() step {
	s.name = "Undo: " + s.name
	return s
}

// do only names activities. The worker has the value whose methods run.
var do *activities.Steps

// The steps that several procedures take.
var (
	abort      = step{name: "Fence off late steps", activity: do.Abort}
	decide     = step{name: "Record the deletion", activity: do.Decide}
	release    = step{name: "Release the claim", activity: do.Release}
	publish    = step{name: "Create the log on the safekeepers, and publish", activity: do.Publish}
	stop       = step{name: "Stop the endpoints", activity: do.StopEndpoints, deadline: 5 * time.Minute}
	deleteLogs = step{name: "Delete the WAL from the safekeepers", activity: do.DeleteLogs, deadline: 5 * time.Minute}
	dropBranch = step{name: "Remove the branch from the pageservers", activity: do.DropBranch}
	detach     = step{name: "Detach the tenant from its pageservers", activity: do.DetachTenant}
)
