package workflows

import (
	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
)

// Unknown stands in for a misspelt workflow type, which Temporal would otherwise retry for ever.
func Unknown(ctx workflow.Context, _ converter.EncodedValues) error {
	return fail(schemas.CodeInvalid, "there is no workflow %q: start %s, %s, %s, %s or %s", workflow.GetInfo(ctx).WorkflowType.Name,
		schemas.WorkflowCreateTenant, schemas.WorkflowDeleteTenant, schemas.WorkflowCreateBranch, schemas.WorkflowDeleteBranch, schemas.WorkflowRelocate)
}
