package api

import (
	"cmp"
	"context"

	"github.com/pgvarve/varve/schemas"
)

type (
	vacuumRequest     struct{ Body *schemas.VacuumInput }
	storeScrubRequest struct{ Body *schemas.ScrubInput }
)

func (a *API) upkeepRoutes(r router) {
	serve(r, "POST "+prefix+"/vacuum", "vacuum", "Delete the objects that nothing needs", a.vacuum)
	serve(r, "POST "+prefix+"/scrub", "scrub", "Check that every committed object is there and whole", a.scrubStore)
}

func (a *API) vacuum(ctx context.Context, request *vacuumRequest) (schemas.Started, error) {
	in := cmp.Or(request.Body, &schemas.VacuumInput{})
	return a.startUpkeep(ctx, schemas.WorkflowVacuum, in.Tenant, in)
}

func (a *API) scrubStore(ctx context.Context, request *storeScrubRequest) (schemas.Started, error) {
	in := cmp.Or(request.Body, &schemas.ScrubInput{})
	return a.startUpkeep(ctx, schemas.WorkflowScrub, in.Tenant, in)
}

func (a *API) startUpkeep(ctx context.Context, name schemas.WorkflowName, tenant string, input any) (none schemas.Started, err error) {
	if _, err := a.Catalog.UpkeepScope(ctx, tenant); err != nil {
		return none, err
	}
	return a.Temporal.Start(ctx, name, string(name)+" "+cmp.Or(tenant, "all tenants"), input)
}
