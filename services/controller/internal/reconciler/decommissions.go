package reconciler

import (
	"context"
	"fmt"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// settleDecommissions undoes each whose workflow is known to be dead or, if it may have
// revoked the credentials, starts another to finish it.
func (r *Reconciler) settleDecommissions(ctx context.Context) error {
	held, err := r.catalog.HeldDecommissions(ctx)
	if err != nil {
		return err
	}
	return forSome(ctx, held, func(d catalog.Decommission) error {
		alive, err := r.workflows.Alive(ctx, d.Operation, string(d.ID))
		if err != nil || alive {
			return err
		}
		if d, err = r.catalog.AbandonDecommission(ctx, d.ID); err != nil || d.Phase != catalog.Revoking && d.Phase != catalog.Revoked {
			return err
		}
		started, err := r.workflows.Ensure(ctx, schemas.OperationID(fmt.Sprint("finish-decommission-", d.Node)), schemas.WorkflowDecommission,
			"Finish "+string(d.Operation), schemas.DecommissionInput{Node: d.Node})
		if started {
			r.repaired(ctx, "decommission", "operation", d.Operation, "phase", d.Phase)
		}
		return err
	})
}
