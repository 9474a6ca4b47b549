package api

import (
	"context"
	"net/http"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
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

type startEndpointRequest struct {
	BranchPath
	OnDemand bool `query:"on_demand" doc:"Wake it, as a connection to the branch's URL does, so that it stops again when it is idle"`
}

func (a *API) startEndpoint(ctx context.Context, in *startEndpointRequest) (schemas.Endpoint, error) {
	_, timeline, err := a.findBranch(ctx, &in.BranchPath)
	if err != nil {
		return schemas.Endpoint{}, err
	}
	if in.OnDemand {
		return a.Endpoints.Wake(ctx, timeline)
	}
	return a.Endpoints.Start(ctx, timeline)
}

// wake answers a gateway, whose client has not logged in yet, and so learns no names.
func (a *API) wake(r *http.Request, in schemas.WakeRequest) (none rest.None, err error) {
	_, timeline, err := a.findBranch(r.Context(), &BranchPath{TenantPath: TenantPath{Tenant: in.Tenant.String()}, Branch: in.Branch})
	if err == nil && timeline.Compute != in.Node {
		return none, schemas.Errorf(schemas.CodeConflict, "another compute agent serves it: use the URL that `varve branch show` gives")
	}
	if err == nil {
		_, err = a.Endpoints.Wake(r.Context(), timeline)
	}
	if schemas.CodeOf(err) == schemas.CodeNotFound {
		err = schemas.Errorf(schemas.CodeNotFound, "it does not exist, or has expired: see `varve branch list`")
	}
	return none, err
}

func (a *API) stopEndpoint(ctx context.Context, in *BranchPath) (*struct{}, error) {
	_, timeline, err := a.findBranch(ctx, in)
	if err != nil {
		return nil, err
	}
	return nil, a.Endpoints.Stop(ctx, timeline)
}
