package api

import (
	"context"
	"fmt"

	"github.com/pgvarve/varve/schemas"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// measure returns the usage of a timeline, and of its tenant if the timeline is main.
// With an error, both are empty.
func (a *API) measure(ctx context.Context, ref schemas.TimelineRef, head schemas.LSN) (branch, tenant schemas.Usage, err error) {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	route, err := a.Catalog.Route(ctx, ref.Tenant)
	if err != nil {
		return branch, tenant, err
	}
	serving := route.Serving()
	parts := make([]pageserver.Usage, len(serving))
	err = pageserver.AskEach(ctx, serving, func(ctx context.Context, i int, p schemas.PartitionRoute) (err error) {
		parts[i], err = pageserver.New(p.Node, a.Token).Usage(ctx, schemas.PartitionRef{Tenant: ref.Tenant, Index: p.Index}, ref.Timeline, head)
		if err != nil {
			return fmt.Errorf("its sizes are unknown, for pageserver %d has not given them: %w", p.Node.ID, err)
		}
		return nil
	})
	if err != nil {
		return branch, tenant, err
	}
	sum := pageserver.Usage{LogicalSize: parts[0].LogicalSize} // Each partition knows all sizes.
	for _, part := range parts {
		sum.StoredSize += part.StoredSize
		sum.PartitionSize += part.PartitionSize
		if part.OldestLSN > sum.OldestLSN { // A branch needs every partition.
			sum.OldestLSN, sum.OldestTime = part.OldestLSN, part.OldestTime
		}
	}
	branch = schemas.Usage{LogicalSize: &sum.LogicalSize, StoredSize: &sum.StoredSize, OldestLSN: sum.OldestLSN, OldestTime: sum.OldestTime}
	tenant = branch
	tenant.StoredSize = &sum.PartitionSize
	return branch, tenant, nil
}
