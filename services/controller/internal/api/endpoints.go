package api

import (
	"context"
	"net/http"

	"github.com/pgvarve/varve/schemas"
)

const endpointPath = branchPath + "/endpoint"

func (a *API) endpointRoutes(r router) {
	serve(r, "GET "+prefix+"/endpoint", "list-endpoints", "List the endpoints that run, or should", a.listEndpoints)
	serve(r, "GET "+endpointPath, "show-endpoint", "Show a branch's endpoint", a.showEndpoint)
	serve(r, "POST "+endpointPath, "start-endpoint", "Start PostgreSQL on a branch, unless it runs already", a.startEndpoint)
	register(r, "DELETE "+endpointPath, "stop-endpoint", "Stop a branch's PostgreSQL, if it runs", http.StatusNoContent, a.stopEndpoint)
}

func (a *API) listEndpoints(ctx context.Context, _ *struct{}) ([]schemas.Endpoint, error) {
	return a.Endpoints.List(ctx)
}

func (a *API) showEndpoint(ctx context.Context, in *BranchPath) (schemas.Endpoint, error) {
	tenant, timeline, err := a.findBranch(ctx, in)
	if err != nil {
		return schemas.Endpoint{}, err
	}
	endpoint, wanted, err := a.Endpoints.Describe(ctx, timeline.Ref)
	if err == nil && !wanted {
		name := tenant.Name + "/" + timeline.Name
		err = schemas.Errorf(schemas.CodeNotFound, "branch %s has no endpoint: start one with `varve endpoint start %s`", name, name)
	}
	return endpoint, err
}

func (a *API) startEndpoint(ctx context.Context, in *BranchPath) (schemas.Endpoint, error) {
	_, timeline, err := a.findBranch(ctx, in)
	if err != nil {
		return schemas.Endpoint{}, err
	}
	return a.Endpoints.Start(ctx, timeline)
}

func (a *API) stopEndpoint(ctx context.Context, in *BranchPath) (*struct{}, error) {
	_, timeline, err := a.findBranch(ctx, in)
	if err != nil {
		return nil, err
	}
	return nil, a.Endpoints.Stop(ctx, timeline)
}
