package api

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgvarve/varve/schemas"
)

type nodeRequest struct {
	Node string `path:"node_id" doc:"A number, from 1"`
}

type failoverRequest struct {
	Node  string `path:"node_id" doc:"A number, from 1"`
	Force bool   `query:"force" doc:"Go on even if the node answers its heartbeats"`
}

func (a *API) nodeRoutes(r router) {
	serve(r, "GET "+prefix+"/node", "list-pageservers", "List the pageservers", a.listPageservers)
	serve(r, "GET "+prefix+"/node/{node_id}", "show-pageserver", "Show a pageserver", a.showPageserver)
	serve(r, "GET /v1/control/node", "list-pageservers-alias", "The same as /control/v1/node", a.listPageservers)
	serve(r, "GET /v1/control/node/{node_id}", "show-pageserver-alias", "The same as /control/v1/node/{node_id}", a.showPageserver)
	serve(r, "POST "+prefix+"/node/{node_id}/failover", "failover", "Attach an offline pageserver's partitions elsewhere", a.failover)
	serve(r, "POST /v1/control/node/{node_id}/failover", "failover-alias", "The same as /control/v1/node/{node_id}/failover", a.failover)
	a.restartRoutes(r)
}

func (a *API) failover(ctx context.Context, request *failoverRequest) (none schemas.Started, err error) {
	in := schemas.FailoverInput{Force: request.Force}
	if in.Node, err = schemas.ParseNodeID(request.Node); err != nil {
		return none, err
	}
	if err := a.Catalog.CheckFailover(ctx, in); err != nil {
		return none, err
	}
	return a.Temporal.Start(ctx, schemas.WorkflowFailover, fmt.Sprint("Fail over from pageserver ", in.Node), in)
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
