package schemas

// WorkflowSettle finishes or undoes what a dead workflow left, and releases its claim.
// The controller starts it, under an id made from the run's, so that one runs at a time.
const WorkflowSettle WorkflowName = "Settle"

// SettleInput is the input of Settle.
type SettleInput struct {
	Run string `json:"run" doc:"The run id of the workflow that holds the claim"`
}
