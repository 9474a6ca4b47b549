package api

import (
	"cmp"
	"context"
	"fmt"

	"github.com/pgvarve/varve/schemas"
)

type (
	vacuumRequest                 struct{ Body *schemas.VacuumInput }
	storeScrubRequest             struct{ Body *schemas.ScrubInput }
	decommissionPageserverRequest struct {
		Node string `path:"node_id" doc:"A number, from 1"`
		Body *schemas.DecommissionRequest
	}
)

func (a *API) upkeepRoutes(r router) {
	serve(r, "POST "+prefix+"/vacuum", "vacuum", "Delete the objects that nothing needs", a.vacuum)
	serve(r, "POST "+prefix+"/scrub", "scrub", "Check that every committed object is there and whole", a.scrubStore)
	serve(r, "POST "+prefix+"/node/{node_id}/decommission", "decommission-pageserver", "Take a pageserver out of the cluster for good", a.decommissionPageserver)
	serve(r, "POST /v1/control/node/{node_id}/decommission", "decommission-pageserver-alias", "The same as /control/v1/node/{node_id}/decommission", a.decommissionPageserver)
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

func (a *API) decommissionPageserver(ctx context.Context, request *decommissionPageserverRequest) (none schemas.Started, err error) {
	in := schemas.DecommissionInput{CredentialsRevoked: request.Body != nil && request.Body.CredentialsRevoked}
	if in.Node, err = schemas.ParseNodeID(request.Node); err != nil {
		return none, err
	}
	held, err := a.Catalog.HeldDecommissions(ctx)
	if err != nil {
		return none, err
	}
	for _, d := range held {
		if d.Node == in.Node && in.CredentialsRevoked && !d.Abandoned {
			return a.Temporal.Signal(ctx, d.Operation, schemas.SignalCredentialsRevoked)
		}
	}
	if err := a.Catalog.CheckDecommission(ctx, in.Node); err != nil {
		return none, err
	}
	return a.Temporal.Start(ctx, schemas.WorkflowDecommission, fmt.Sprint("Decommission pageserver ", in.Node), in)
}
