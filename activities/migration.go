package activities

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// Batch names a batch that a workflow is about to claim. Activities are not told a
// workflow's first run, so it says that itself.
type Batch struct {
	ID  catalog.ClaimID `json:"id"`
	Run string          `json:"run"`
}

func (b Batch) driver(ctx context.Context) catalog.Driver {
	driver := catalog.Driver{Holder: holder(ctx), Run: b.Run}
	driver.ID = b.ID
	return driver
}

// ClaimChange holds one timeline, and returns the set that it is to have, or nil if there
// is nothing to do.
func (s *Steps) ClaimChange(ctx context.Context, batch Batch, in schemas.ChangeMembershipInput) ([]schemas.NodeID, error) {
	return s.catalog.ClaimChange(ctx, batch.driver(ctx), in)
}

// ClaimMigration holds the next timelines of a migration, and returns how many.
func (s *Steps) ClaimMigration(ctx context.Context, batch Batch, selection catalog.Selection, limit int) (int, error) {
	return s.catalog.ClaimMigration(ctx, batch.driver(ctx), selection, limit)
}

func departure(ctx context.Context, node schemas.NodeID, run string) catalog.Departure {
	return catalog.Departure{Node: node, Operation: holder(ctx).Operation, Run: run}
}

// BeginDeparture keeps new timelines away from a safekeeper.
func (s *Steps) BeginDeparture(ctx context.Context, node schemas.NodeID, run string) error {
	return s.catalog.BeginDeparture(ctx, departure(ctx, node, run))
}

// CompleteDeparture retires a safekeeper that holds nothing, for good.
func (s *Steps) CompleteDeparture(ctx context.Context, node schemas.NodeID, run string) error {
	return s.catalog.CompleteDeparture(ctx, departure(ctx, node, run))
}

// CallOffDeparture puts a safekeeper back in service, unless it has been retired.
func (s *Steps) CallOffDeparture(ctx context.Context, node schemas.NodeID, run string) (retired bool, err error) {
	return s.catalog.CallOffDeparture(ctx, departure(ctx, node, run))
}
