package activities

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// eachPartition visits a tenant's partitions, several at a time. It includes the children
// that a split registers meanwhile, which may have left their parent before its visit.
func (s *Steps) eachPartition(ctx context.Context, tenant schemas.TenantID, visit func(context.Context, catalog.Partition) error) error {
	for visited := map[schemas.PartitionIndex]bool{}; ; {
		partitions, err := s.catalog.Partitions(ctx, tenant)
		partitions = slices.DeleteFunc(partitions, func(p catalog.Partition) bool { return visited[p.Ref.Index] })
		if err != nil || len(partitions) == 0 {
			return err
		}
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(fanOut)
		for _, p := range partitions {
			visited[p.Ref.Index] = true
			group.Go(func() error {
				err := visit(ctx, p)
				if err == nil && p.Count > 1 {
					progress(ctx, fmt.Sprintf("reached partition %d of %d", p.Ref.Index, p.Count))
				}
				return err
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
	}
}

// onHolders makes a request of each of a tenant's partitions, wherever it moves. The
// requests run concurrently.
func (s *Steps) onHolders(ctx context.Context, tenant schemas.TenantID, request holderCall) error {
	return s.eachPartition(ctx, tenant, func(ctx context.Context, p catalog.Partition) error { return s.onHolder(ctx, p, request) })
}

// onFirst makes a request of partition 0, which alone lists the log's records and commits.
func (s *Steps) onFirst(ctx context.Context, tenant schemas.TenantID, request holderCall) error {
	first, err := s.catalog.Partition(ctx, schemas.PartitionRef{Tenant: tenant})
	if err != nil {
		return err
	}
	return s.onHolder(ctx, first, request)
}

// forkRest has the other partitions commit a branch that partition 0 has begun at origin.
func (s *Steps) forkRest(ctx context.Context, ref schemas.TimelineRef, options pageserver.BranchOptions, origin schemas.LogOrigin) error {
	options.At = origin.Start
	return s.eachPartition(ctx, ref.Tenant, func(ctx context.Context, p catalog.Partition) error {
		if p.Ref.Index == 0 {
			return nil
		}
		return s.onHolder(ctx, p, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
			options := options
			options.Ballot = p.Ballot
			got, err := holder.Branch(ctx, p.Ref, ref.Timeline, options)
			if err == nil && got != origin {
				return schemas.Errorf(schemas.CodeBroken, "partition %d has begun timeline %s at %s, and partition 0 at %s: create the branch again",
					p.Ref.Index, ref.Timeline, got.Start, origin.Start)
			}
			return err
		})
	})
}
