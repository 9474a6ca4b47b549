package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// To users, a retired timeline is the older part of its heir. It has no safekeepers and no
// endpoint, and is reached only as an ancestor.

// childrenOf follows selectTimelines. It picks the branches that read from branch $2 of
// tenant $1, or from the retired timelines that go when that does.
const childrenOf = `
	WHERE l.tenant_id = $1 AND l.id <> $2 AND l.id IN (
		SELECT coalesce(c.heir, c.id) FROM timelines c JOIN timelines p ON p.tenant_id = c.tenant_id AND p.id = c.parent_id
		WHERE c.tenant_id = $1 AND $2 IN (p.id, p.heir)) `

type retiredTimeline struct {
	ID, Heir schemas.TimelineID
	Parent   *schemas.TimelineID
	Start    schemas.LSN
}

// ShowAsBranches changes some of one tenant's timelines to how users see them: each heir
// has the place in the tree, and the start, that its branch has always had.
func (c *Catalog) ShowAsBranches(ctx context.Context, timelines []Timeline) error {
	if len(timelines) == 0 {
		return nil
	}
	found, err := collect(ctx, c.pool, pgx.RowToStructByPos[retiredTimeline],
		`SELECT id, heir, parent_id, start_lsn FROM timelines WHERE tenant_id = $1 AND heir IS NOT NULL`, timelines[0].Ref.Tenant)
	retired := map[schemas.TimelineID]retiredTimeline{}
	for _, r := range found {
		retired[r.ID] = r
	}
	for i := range timelines {
		l := &timelines[i]
		for older := retired[orZero(l.Parent)]; older.Heir == l.Ref.Timeline; older = retired[orZero(l.Parent)] {
			l.Parent, l.Origin.Start = older.Parent, older.Start
		}
		if parent, ok := retired[orZero(l.Parent)]; ok {
			l.Parent = &parent.Heir
		}
		if old, ok := retired[l.Replaces]; ok {
			l.Replaces = old.Heir
		}
	}
	return err
}

// AsBranch is ShowAsBranches for one timeline.
func (c *Catalog) AsBranch(ctx context.Context, l Timeline) (Timeline, error) {
	one := []Timeline{l}
	err := c.ShowAsBranches(ctx, one)
	return one[0], err
}

// Forebears returns the retired timelines that go with a timeline, children first.
func (c *Catalog) Forebears(ctx context.Context, ref schemas.TimelineRef) ([]schemas.TimelineID, error) {
	return collect(ctx, c.pool, pgx.RowTo[schemas.TimelineID], `
		WITH RECURSIVE line AS (
			SELECT id, parent_id, 0 AS depth FROM timelines WHERE tenant_id = $1 AND id = $2
			UNION ALL
			SELECT p.id, p.parent_id, depth + 1 FROM timelines p JOIN line ON p.id = line.parent_id WHERE p.tenant_id = $1 AND p.heir = $2)
		SELECT id FROM line WHERE depth > 0 ORDER BY depth`, ref.Tenant, ref.Timeline)
}
