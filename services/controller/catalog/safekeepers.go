package catalog

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// membersPerTimeline is how many safekeepers hold a new timeline.
const membersPerTimeline = 3

// chooseSafekeepers takes an offline member if it must, as long as a majority is active.
func chooseSafekeepers(ctx context.Context, tx pgx.Tx) ([]schemas.NodeID, error) {
	ids, active, err := ranked(ctx, tx, schemas.RoleSafekeeper, `SELECT count(*) FROM timelines WHERE n.id = ANY(sk_set)`)
	if err != nil {
		return nil, err
	}
	if majority := membersPerTimeline/2 + 1; len(ids) < membersPerTimeline || active < majority {
		return nil, schemas.Errorf(schemas.CodeConflict,
			"a branch needs %d safekeepers, %d of them active, but there are %d, and %d active: start more; `varve status` shows them",
			membersPerTimeline, majority, len(ids), active)
	}
	return slices.Sorted(slices.Values(ids[:membersPerTimeline])), nil
}

// DescribeSafekeepers returns the safekeepers with their loads, by id.
func (c *Catalog) DescribeSafekeepers(ctx context.Context) ([]schemas.Safekeeper, error) {
	return collect(ctx, c.pool, pgx.RowToStructByPos[schemas.Safekeeper], `
		SELECT id, api, availability, (SELECT count(*) FROM timelines WHERE n.id = ANY(sk_set || new_sk_set))
		FROM nodes n WHERE role = 'safekeeper' ORDER BY id`)
}

// SafekeeperRoute says where to find the members of a configuration, old and new.
func (c *Catalog) SafekeeperRoute(ctx context.Context, conf schemas.Configuration) (schemas.SafekeeperRoute, error) {
	nodes, err := collect(ctx, c.pool, pgx.RowToStructByPos[schemas.Node],
		`SELECT id, api, data, zone FROM nodes WHERE role = 'safekeeper' AND id = ANY($1) ORDER BY id`,
		slices.Concat(conf.Members, conf.NewMembers))
	return schemas.SafekeeperRoute{Generation: conf.Generation, Nodes: nodes}, err
}

// safekeeperRoutes returns a route for each of a tenant's timelines.
func safekeeperRoutes(ctx context.Context, q querier, tenant schemas.TenantID) (map[schemas.TimelineID]schemas.SafekeeperRoute, error) {
	rows, err := q.Query(ctx, `
		SELECT l.id, l.generation, n.id, n.api, n.data
		FROM timelines l JOIN nodes n ON n.role = 'safekeeper' AND n.id = ANY(l.sk_set || l.new_sk_set)
		WHERE l.tenant_id = $1 ORDER BY n.id`, tenant)
	if err != nil {
		return nil, err
	}
	var (
		routes     = map[schemas.TimelineID]schemas.SafekeeperRoute{}
		timeline   schemas.TimelineID
		generation schemas.Generation
		node       schemas.Node
	)
	_, err = pgx.ForEachRow(rows, []any{&timeline, &generation, &node.ID, &node.API, &node.Data}, func() error {
		routes[timeline] = schemas.SafekeeperRoute{Generation: generation, Nodes: append(routes[timeline].Nodes, node)}
		return nil
	})
	return routes, err
}
