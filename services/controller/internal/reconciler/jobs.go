package reconciler

import (
	"context"
	"errors"

	"github.com/pgvarve/varve/services/controller/catalog"
)

// settleJobs resets the policies that nothing else will: that of a pageserver whose drain
// or fill is known to be dead, and of one that cannot wait for its restart any longer.
func (r *Reconciler) settleJobs(ctx context.Context) error {
	reopened, err := r.catalog.ReopenPageservers(ctx)
	if err != nil {
		return err
	}
	for _, node := range reopened {
		r.repaired(ctx, "policy", "pageserver", node)
	}
	running, err := r.catalog.RunningJobs(ctx)
	return errors.Join(err, forSome(ctx, running, func(job catalog.Job) error {
		alive, err := r.workflows.Alive(ctx, job.Operation, string(job.Run))
		if err != nil || alive {
			return err
		}
		r.repaired(ctx, "job", "operation", job.Operation)
		return r.catalog.StopJob(ctx, job.ID, "its workflow has ended")
	}))
}
