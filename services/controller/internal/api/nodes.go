package api

import (
	"context"
	"slices"

	"github.com/pgvarve/varve/schemas"
)

type nodeRequest struct {
	Node string `path:"node_id" doc:"A number, from 1"`
}

func (a *API) nodeRoutes(r router) {
	serve(r, "GET "+prefix+"/node", "list-pageservers", "List the pageservers", a.listPageservers)
	serve(r, "GET "+prefix+"/node/{node_id}", "show-pageserver", "Show a pageserver", a.showPageserver)
	serve(r, "GET /v1/control/node", "list-pageservers-alias", "The same as /control/v1/node", a.listPageservers)
	serve(r, "GET /v1/control/node/{node_id}", "show-pageserver-alias", "The same as /control/v1/node/{node_id}", a.showPageserver)
}

func (a *API) listPageservers(ctx context.Context, _ *struct{}) ([]schemas.Pageserver, error) {
	return a.Catalog.DescribePageservers(ctx)
}

func (a *API) showPageserver(ctx context.Context, in *nodeRequest) (schemas.Pageserver, error) {
	return showNode(ctx, a, schemas.RolePageserver, in.Node, a.Catalog.DescribePageservers, func(n schemas.Pageserver) schemas.NodeID { return n.ID })
}

func showNode[T any](ctx context.Context, a *API, role schemas.Role, text string, list func(context.Context) ([]T, error), idOf func(T) schemas.NodeID) (none T, err error) {
	id, err := schemas.ParseNodeID(text)
	if err != nil {
		return none, err
	}
	if _, err := a.Catalog.FindNode(ctx, role, id); err != nil {
		return none, err
	}
	nodes, err := list(ctx)
	if err != nil {
		return none, err
	}
	if i := slices.IndexFunc(nodes, func(node T) bool { return idOf(node) == id }); i >= 0 {
		return nodes[i], nil
	}
	return none, schemas.Errorf(schemas.CodeNotFound, "%s %d has just been removed: see `varve status`", role, id)
}
