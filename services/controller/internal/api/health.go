package api

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/internal/health"
)

func (a *API) healthRoutes(r router) {
	serve(r, "GET "+prefix+"/status", "show-status", "Show the nodes, their lag, the running operations, and what needs attention", a.showStatus)
}

func (a *API) showStatus(ctx context.Context, _ *struct{}) (schemas.Health, error) {
	return (&health.Checker{Catalog: a.Catalog, Temporal: a.Temporal, Token: a.Token}).Check(ctx), nil
}
