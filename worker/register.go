package worker

import (
	"maps"
	"slices"

	sdk "go.temporal.io/sdk/worker"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/workflows"
)

// procedures is the one list of what this worker runs.
var procedures = map[schemas.WorkflowName]any{
	schemas.WorkflowCreateTenant:           workflows.CreateTenant,
	schemas.WorkflowImport:                 workflows.Import,
	schemas.WorkflowPromote:                workflows.Promote,
	schemas.WorkflowDeleteTenant:           workflows.DeleteTenant,
	schemas.WorkflowCreateBranch:           workflows.CreateBranch,
	schemas.WorkflowResetBranch:            workflows.ResetBranch,
	schemas.WorkflowDeleteBranch:           workflows.DeleteBranch,
	schemas.WorkflowRelocate:               workflows.Relocate,
	schemas.WorkflowSplit:                  workflows.Split,
	schemas.WorkflowFailover:               workflows.Failover,
	schemas.WorkflowEvacuate:               workflows.Evacuate,
	schemas.WorkflowDrain:                  workflows.Drain,
	schemas.WorkflowFill:                   workflows.Fill,
	schemas.WorkflowRebalance:              workflows.Rebalance,
	schemas.WorkflowRollingRestart:         workflows.RollingRestart,
	schemas.WorkflowDecommission:           workflows.Decommission,
	schemas.WorkflowVacuum:                 workflows.Vacuum,
	schemas.WorkflowScrub:                  workflows.Scrub,
	schemas.WorkflowRecover:                workflows.Recover,
	schemas.WorkflowChangeMembership:       workflows.ChangeMembership,
	schemas.WorkflowFinishPending:          workflows.FinishPending,
	schemas.WorkflowMigrateTenant:          workflows.MigrateTenant,
	schemas.WorkflowMigrateSafekeeper:      workflows.MigrateSafekeeper,
	schemas.WorkflowDecommissionSafekeeper: workflows.DecommissionSafekeeper,
	schemas.WorkflowSettle:                 workflows.Settle,
}

func registerWorkflows(registry sdk.WorkflowRegistry) {
	for name, procedure := range procedures {
		registry.RegisterWorkflowWithOptions(procedure, workflow.RegisterOptions{Name: string(name)})
	}
	registry.RegisterDynamicWorkflow(workflows.Unknown(slices.Sorted(maps.Keys(procedures))), workflow.DynamicRegisterOptions{})
}
