package api

import (
	"context"

	"github.com/pgvarve/varve/schemas"
)

func (a *API) listSafekeepers(ctx context.Context, _ *struct{}) ([]schemas.Safekeeper, error) {
	return a.Catalog.DescribeSafekeepers(ctx)
}

func (a *API) showSafekeeper(ctx context.Context, in *nodeRequest) (schemas.Safekeeper, error) {
	return showNode(ctx, a, schemas.RoleSafekeeper, in.Node, a.Catalog.DescribeSafekeepers, func(n schemas.Safekeeper) schemas.NodeID { return n.ID })
}

func (a *API) safekeeperRoutes(r router) {
	serve(r, "GET "+prefix+"/safekeepers", "list-safekeepers", "List the safekeepers", a.listSafekeepers)
	serve(r, "GET "+prefix+"/safekeepers/{node_id}", "show-safekeeper", "Show a safekeeper", a.showSafekeeper)
}
