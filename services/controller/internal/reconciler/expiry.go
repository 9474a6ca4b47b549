package reconciler

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// maxExpiring bounds the deletions of expired branches that run at a time.
const maxExpiring = 32

// expireBranches deletes the branches whose time has passed. The deadline is a row of the
// catalog and not a sleeping workflow, so it follows a reset, goes with its branch, and
// outlasts the loss of Temporal's state.
func (r *Reconciler) expireBranches(ctx context.Context) error {
	expired, err := r.catalog.ExpiredBranches(ctx, maxExpiring)
	if err != nil {
		return err
	}
	return forSome(ctx, expired, func(branch catalog.Timeline) error {
		in := schemas.DeleteBranchInput{Tenant: branch.Ref.Tenant.String(), Branch: branch.Ref.Timeline.String()}
		_, err := r.workflows.Ensure(ctx, schemas.OperationID("expire-branch-"+in.Branch), schemas.WorkflowDeleteBranch, "Delete the expired branch "+branch.Name, in)
		return err
	})
}
