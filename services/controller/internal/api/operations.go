package api

import (
	"cmp"
	"context"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/labels"
	"github.com/pgvarve/varve/services/controller/internal/operations"
)

const (
	operationsPath = prefix + "/operation"
	operationPath  = operationsPath + "/{id}"
	maxWait        = time.Minute
)

type (
	operationsRequest struct {
		Limit int `query:"limit" default:"100" minimum:"1" maximum:"1000" doc:"How many to list; running ones are picked first"`

		Tenant   string `query:"tenant" maxLength:"255" doc:"Only those on this tenant"`
		Branch   string `query:"branch" maxLength:"255" doc:"Only those on a branch of this name"`
		Node     string `query:"node" maxLength:"255" example:"pageserver-2" doc:"Only those on this node; a bare number is a pageserver"`
		Running  bool   `query:"running" doc:"Only those that have not ended"`
		TopLevel bool   `query:"top_level" doc:"Leave out those that another operation started"`
	}
	showOperationRequest struct {
		ID   string `path:"id"`
		Wait string `query:"wait" example:"30s" doc:"How long to wait for it to end, up to a minute"`
	}
	operationRequest struct {
		ID string `path:"id"`
	}
)

func (a *API) operationRoutes(r router) {
	serve(r, "GET "+operationsPath, "list-operations", "List the latest operations, newest first", a.listOperations)
	serve(r, "GET "+operationPath, "show-operation", "Show an operation with its steps, or wait for its end", a.showOperation)
	serve(r, "POST "+operationPath+"/cancel", "cancel-operation", "Undo an operation, unless it is past its point of no return", a.cancelOperation)
	serve(r, "POST "+operationPath+"/pause", "pause-operation", "Hold a long operation at its next safe point", a.setPaused(true))
	serve(r, "POST "+operationPath+"/resume", "resume-operation", "Let a paused operation go on", a.setPaused(false))
}

func (a *API) listOperations(ctx context.Context, in *operationsRequest) ([]schemas.Operation, error) {
	keywords := map[string][]string{}
	if in.Tenant != "" {
		keywords[labels.Tenant] = []string{in.Tenant}
		// An input may have had either its name or its id. A deleted tenant is found as it is given.
		if tenant, err := a.Catalog.FindTenant(ctx, in.Tenant); err == nil {
			keywords[labels.Tenant] = []string{tenant.Name, tenant.ID.String()}
		}
	}
	if in.Branch != "" {
		keywords[labels.Branch] = []string{in.Branch}
	}
	if in.Node != "" {
		node, err := labels.ParseNode(in.Node)
		if err != nil {
			return nil, err
		}
		keywords[labels.Node] = []string{node}
	}
	return a.Temporal.List(ctx, operations.Filter{Limit: in.Limit, Running: in.Running, TopLevel: in.TopLevel, Keywords: keywords})
}

func (a *API) showOperation(ctx context.Context, in *showOperationRequest) (schemas.Operation, error) {
	wait, err := time.ParseDuration(cmp.Or(in.Wait, "0s"))
	if err != nil || wait < 0 {
		return schemas.Operation{}, schemas.Errorf(schemas.CodeInvalid, "cannot wait for %q: write a duration such as 30s", in.Wait)
	}
	op, err := a.Temporal.Get(ctx, schemas.OperationID(in.ID), min(wait, maxWait))
	if err == nil && op.Type == schemas.WorkflowSplit {
		op.Partitions = a.splitPhases(ctx, op.ID)
	}
	return op, err
}

func (a *API) cancelOperation(ctx context.Context, in *operationRequest) (schemas.Started, error) {
	id := schemas.OperationID(in.ID)
	op, err := a.Temporal.Outline(ctx, id)
	switch {
	case err != nil:
		return schemas.Started{}, err
	case op.Type == schemas.WorkflowSplit && !op.Status.Ended():
		return schemas.Started{ID: id}, a.cancelSplit(ctx, id)
	}
	return schemas.Started{ID: id}, a.Temporal.Cancel(ctx, id)
}

func (a *API) setPaused(paused bool) func(context.Context, *operationRequest) (schemas.Started, error) {
	return func(ctx context.Context, in *operationRequest) (schemas.Started, error) {
		return a.Temporal.SetPaused(ctx, schemas.OperationID(in.ID), paused)
	}
}
