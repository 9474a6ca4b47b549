package schemas

import "slices"

const (
	// SignalPause asks a workflow to hold at its next safe point or, with the input false,
	// to go on. It is one signal, because Temporal keeps no order between two.
	SignalPause = "pause"
	// MemoPaused is the key of the memo that is not empty while a workflow holds.
	MemoPaused = "paused"
)

// PausableWorkflows returns the workflows that heed SignalPause.
func PausableWorkflows() []WorkflowName {
	return []WorkflowName{
		WorkflowSplit,
		WorkflowDrain, WorkflowFill, WorkflowRebalance, WorkflowRollingRestart,
	}
}

// Pausable reports whether the workflow heeds SignalPause.
func (name WorkflowName) Pausable() bool { return slices.Contains(PausableWorkflows(), name) }
