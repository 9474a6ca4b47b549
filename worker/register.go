package worker

import (
	sdk "go.temporal.io/sdk/worker"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/workflows"
)

// registerWorkflows is the one list of what this worker runs.
func registerWorkflows(registry sdk.WorkflowRegistry) {
	named := func(name schemas.WorkflowName) workflow.RegisterOptions {
		return workflow.RegisterOptions{Name: string(name)}
	}
	registry.RegisterWorkflowWithOptions(workflows.CreateTenant, named(schemas.WorkflowCreateTenant))
	registry.RegisterWorkflowWithOptions(workflows.DeleteTenant, named(schemas.WorkflowDeleteTenant))
	registry.RegisterWorkflowWithOptions(workflows.CreateBranch, named(schemas.WorkflowCreateBranch))
	registry.RegisterWorkflowWithOptions(workflows.ResetBranch, named(schemas.WorkflowResetBranch))
	registry.RegisterWorkflowWithOptions(workflows.DeleteBranch, named(schemas.WorkflowDeleteBranch))
	registry.RegisterWorkflowWithOptions(workflows.Relocate, named(schemas.WorkflowRelocate))
	registry.RegisterWorkflowWithOptions(workflows.Settle, named(schemas.WorkflowSettle))
	for name, procedure := range more {
		registry.RegisterWorkflowWithOptions(procedure, named(name))
	}
	registry.RegisterDynamicWorkflow(workflows.Unknown, workflow.DynamicRegisterOptions{})
}

// more holds the workflows that other files add.
var more = map[schemas.WorkflowName]any{}
