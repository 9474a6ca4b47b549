package api

import (
	"context"
	"fmt"

	"github.com/pgvarve/varve/schemas"
)

type (
	showRecoveryRequest struct {
		Operation string `query:"operation" doc:"List only the tenants that this operation was the last to take up"`
		Brief     bool   `query:"brief" doc:"Leave out the tenants"`
	}
	recoverRequest struct {
		Body *schemas.RecoverInput
	}
)

func (a *API) recoveryRoutes(r router) {
	serve(r, "GET "+recoveryPath, "show-recovery", "Show whether the catalog describes the store, and what was recovered", a.showRecovery)
	serve(r, "POST "+recoveryPath, "recover", "Rebuild a lost catalog from the object store and the safekeepers", a.startRecovery)
}

func (a *API) showRecovery(ctx context.Context, in *showRecoveryRequest) (shown schemas.Recovery, err error) {
	finding, err := a.Catalog.Finding(ctx)
	if err != nil {
		return shown, err
	}
	shown = schemas.Recovery{Catalog: finding.State, Tenants: []schemas.TenantRecovery{}}
	left, _, err := a.Catalog.Unrecovered(ctx)
	if err != nil {
		return shown, err
	}
	if advice := finding.Advice(); advice != nil {
		shown.Notice = advice.Error()
	} else if left > 0 {
		shown.Notice = fmt.Sprintf("the object store holds tenants that are not recovered yet (%d): `varve recover` tries again, and says why", left)
	}
	if shown.Epoch, err = a.Catalog.Epoch(ctx); err != nil || in.Brief {
		return shown, err
	}
	tenants, err := a.Catalog.Recovered(ctx, schemas.OperationID(in.Operation))
	shown.Tenants = append(shown.Tenants, tenants...)
	return shown, err
}

func (a *API) startRecovery(ctx context.Context, request *recoverRequest) (none schemas.Started, err error) {
	var in schemas.RecoverInput
	if request.Body != nil {
		in = *request.Body
	}
	if _, err := in.Wait(); err != nil {
		return none, err
	}
	last, err := a.Catalog.RecoveryRun(ctx)
	if err != nil {
		return none, err
	}
	if last.ID != "" {
		if alive, err := a.Temporal.Alive(ctx, last.Operation, string(last.ID)); err != nil {
			return none, err
		} else if alive {
			return none, schemas.Errorf(schemas.CodeConflict, "a recovery is running: wait for it with `varve op wait %s`, or cancel it", last.Operation)
		}
	}
	return a.Temporal.Start(ctx, schemas.WorkflowRecover, "Recover the catalog", in)
}
