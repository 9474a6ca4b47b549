package reconciler

import (
	"context"
	"fmt"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

const (
	// splitPause is longer than that of other passes, for a pageserver lists every relation to give a size.
	splitPause  = 5 * time.Second
	sizeTimeout = 5 * time.Second
)

// startSplits splits the tenants that have outgrown their split_threshold.
func (r *Reconciler) startSplits(ctx context.Context) error {
	candidates, err := r.catalog.SplitCandidates(ctx)
	if err != nil {
		return err
	}
	return forSome(ctx, candidates, func(tenant catalog.SplitCandidate) error {
		if due, err := r.outgrown(ctx, tenant); err != nil || !due {
			return err
		}
		count := 2 * tenant.Count
		id := schemas.OperationID(fmt.Sprintf("split-%s-%d", tenant.ID, count))
		started, err := r.workflows.Ensure(ctx, id, schemas.WorkflowSplit, fmt.Sprintf("Split %s into %d partitions, by its size", tenant.Name, count),
			schemas.SplitInput{Tenant: tenant.ID.String(), Partitions: count})
		if started {
			r.repaired(ctx, "split", "tenant", tenant.Name, "partitions", count, "operation", id)
		}
		return err
	})
}

// outgrown takes a partition's size to be its share of a branch's logical size. Every split
// halves that. Stored bytes would not do: children share their parent's layers, and the
// history of one hot page stays in one partition however often the tenant splits.
func (r *Reconciler) outgrown(ctx context.Context, tenant catalog.SplitCandidate) (bool, error) {
	route, err := r.catalog.Route(ctx, tenant.ID)
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, sizeTimeout)
	defer cancel()
	first := pageserver.New(route.Partitions[0].Node, r.token)
	for _, timeline := range tenant.Timelines {
		usage, err := first.Usage(ctx, schemas.PartitionRef{Tenant: tenant.ID}, timeline, 0)
		if err != nil {
			return false, fmt.Errorf("measure tenant %s: %w", tenant.Name, err)
		}
		if usage.LogicalSize/int64(tenant.Count) > tenant.Threshold {
			return true, nil
		}
	}
	return false, nil
}
