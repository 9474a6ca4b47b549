package activities

import (
	"context"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// dropForebears follows the removal of a timeline from the pageservers, and removes the
// retired timelines that only it read.
func (s *Steps) dropForebears(ctx context.Context, ref schemas.TimelineRef) error {
	forebears, err := s.catalog.Forebears(ctx, ref)
	if err != nil {
		return err
	}
	for _, id := range forebears {
		err := s.onHolders(ctx, ref.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
			return holder.DeleteTimeline(ctx, p.Ref, id, p.Ballot)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
