package schemas

import (
	"encoding/json"
	"time"
)

// The keys of a workflow's memo.
const (
	MemoWaiting  = "waiting"  // What it waits for.
	MemoSummary  = "summary"  // What it does, in a line. Lists of workflows lack Temporal's own summary.
	MemoProgress = "progress" // A Progress.
)

// Status is where an operation, or one of its steps, stands.
type Status string

// The statuses.
const (
	StatusRunning   Status = "running"
	StatusPaused    Status = "paused"
	StatusCompleted Status = "completed"
	StatusFailed    Status = "failed"
	StatusCancelled Status = "cancelled"
)

// Ended reports whether the status is final.
func (s Status) Ended() bool { return s != StatusRunning && s != StatusPaused }

// Started is the answer to a request that starts an operation.
type Started struct {
	ID  OperationID `json:"id"`
	URL string      `json:"url,omitempty" doc:"Its page in the Temporal UI"`
}

// Operation is one run of a workflow.
type Operation struct {
	ID        OperationID     `json:"id"`
	Type      WorkflowName    `json:"type"`
	Summary   string          `json:"summary,omitempty" doc:"What it does, in a line"`
	Tenant    string          `json:"tenant,omitempty" doc:"As its input names it"`
	Branch    string          `json:"branch,omitempty"`
	Node      string          `json:"node,omitempty" example:"pageserver-2"`
	Parent    OperationID     `json:"parent,omitempty" doc:"The operation that started it"`
	Status    Status          `json:"status"`
	Progress  *Progress       `json:"progress,omitempty"`
	Steps     []Step          `json:"steps" doc:"Empty in a list"`
	Waiting   string          `json:"waiting,omitempty" doc:"What it waits for, and how to end the wait"`
	Result    json.RawMessage `json:"result,omitempty" doc:"Its report, if it makes one, also when it has failed"`
	Error     string          `json:"error,omitempty"`
	ErrorCode Code            `json:"error_code,omitempty"`
	StartedAt time.Time       `json:"started_at"`
	EndedAt   time.Time       `json:"ended_at,omitzero"`
	URL       string          `json:"url,omitempty" doc:"Its page in the Temporal UI"`

	Partitions []SplitPartition `json:"partitions,omitempty" doc:"Of a split, the phase of each; left out of a list"`
}

// Step is one step of an operation.
type Step struct {
	Name     string `json:"name"`
	Status   Status `json:"status"`
	Attempts int    `json:"attempts,omitempty"`
	Error    string `json:"error,omitempty" doc:"Why the last attempt failed"`

	Note     string    `json:"note,omitempty" doc:"What a running step last said of itself"`
	Progress *Progress `json:"progress,omitempty" doc:"Of a running step that counts its work"`
}
