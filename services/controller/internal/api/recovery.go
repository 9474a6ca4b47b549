package api

import (
	"context"

	"github.com/pgvarve/varve/schemas"
)

type showRecoveryRequest struct {
	Brief bool `query:"brief" doc:"Leave out the tenants"`
}

func (a *API) recoveryRoutes(r router) {
	serve(r, "GET "+recoveryPath, "show-recovery", "Show whether the catalog describes the store, and what was recovered", a.showRecovery)
}

func (a *API) showRecovery(ctx context.Context, _ *showRecoveryRequest) (schemas.Recovery, error) {
	finding, err := a.Catalog.Finding(ctx)
	shown := schemas.Recovery{Catalog: finding.State, Tenants: []schemas.TenantRecovery{}}
	if advice := finding.Advice(); advice != nil {
		shown.Notice = advice.Error()
	}
	return shown, err
}
