package worker

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/workflows"
)

func init() {
	more[schemas.WorkflowChangeMembership] = workflows.ChangeMembership
	more[schemas.WorkflowFinishPending] = workflows.FinishPending
	more[schemas.WorkflowMigrateTenant] = workflows.MigrateTenant
	more[schemas.WorkflowMigrateSafekeeper] = workflows.MigrateSafekeeper
	more[schemas.WorkflowDecommissionSafekeeper] = workflows.DecommissionSafekeeper
}
