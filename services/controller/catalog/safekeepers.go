package catalog

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// DescribeSafekeepers returns the safekeepers with their loads, by id.
func (c *Catalog) DescribeSafekeepers(ctx context.Context) ([]schemas.Safekeeper, error) {
	return describeSafekeepers(ctx, c.pool)
}

func describeSafekeepers(ctx context.Context, q querier) ([]schemas.Safekeeper, error) {
	return collect(ctx, q, pgx.RowToStructByPos[schemas.Safekeeper], `
		SELECT id, api, data, zone, status, availability, policy, lost,
		       (SELECT count(*) FROM timelines WHERE n.id = ANY(sk_set || new_sk_set)),
		       (SELECT count(*) FROM pending_safekeeper_ops WHERE node = n.id)
		FROM nodes n WHERE role = 'safekeeper' ORDER BY id`)
}

// SafekeeperRoute says where to find the members of a configuration, old and new.
func (c *Catalog) SafekeeperRoute(ctx context.Context, conf schemas.Configuration) (schemas.SafekeeperRoute, error) {
	book, err := c.SafekeeperBook(ctx)
	return book.Route(conf), err
}

// SafekeeperBook holds the safekeepers' addresses, by id, for making many routes.
type SafekeeperBook []Node

// SafekeeperBook returns the addresses as they stand.
func (c *Catalog) SafekeeperBook(ctx context.Context) (SafekeeperBook, error) {
	return c.Nodes(ctx, schemas.RoleSafekeeper)
}

// Route says where to find the members of a configuration, old and new.
func (b SafekeeperBook) Route(conf schemas.Configuration) schemas.SafekeeperRoute {
	route := schemas.SafekeeperRoute{Generation: conf.Generation}
	for _, node := range b {
		if slices.Contains(conf.Members, node.ID) || slices.Contains(conf.NewMembers, node.ID) {
			route.Nodes = append(route.Nodes, node.Node)
		}
	}
	return route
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
