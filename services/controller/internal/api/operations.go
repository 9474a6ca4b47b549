package api

import (
	"cmp"
	"context"
	"time"

	"github.com/pgvarve/varve/schemas"
)

const (
	operationsPath = prefix + "/operation"
	operationPath  = operationsPath + "/{id}"
	maxWait        = time.Minute
)

type (
	operationsRequest struct {
		Limit int `query:"limit" default:"100" minimum:"1" maximum:"1000" doc:"How many to list; running ones are picked first"`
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
	return a.Temporal.List(ctx, in.Limit)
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
