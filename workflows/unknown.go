package workflows

import (
	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
)

// Unknown returns the stand-in for a misspelt workflow type, which Temporal would otherwise retry for ever.
func Unknown(known []schemas.WorkflowName) func(workflow.Context, converter.EncodedValues) error {
	return func(ctx workflow.Context, _ converter.EncodedValues) error {
		return fail(schemas.CodeInvalid, "there is no workflow %q: start one of %v", workflow.GetInfo(ctx).WorkflowType.Name, known)
	}
}
