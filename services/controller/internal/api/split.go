package api

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

type splitRequest struct {
	TenantPath
	Body schemas.SplitRequest
}

func (a *API) splitRoutes(r router) {
	serve(r, "POST "+tenantPath+"/split", "split", "Double a tenant's partitions while it serves", a.split)
}

func (a *API) split(ctx context.Context, request *splitRequest) (none schemas.Started, err error) {
	in := schemas.SplitInput{Tenant: request.Tenant, Partitions: request.Body.Partitions, NoSpread: request.Body.NoSpread}
	if err := a.Catalog.CheckSplit(ctx, in); err != nil {
		return none, err
	}
	return a.Temporal.Start(ctx, schemas.WorkflowSplit, fmt.Sprintf("Split %s into %d partitions", in.Tenant, in.Partitions), in)
}

// splitPhases returns none while the catalog is down, for an operation is shown all the same.
func (a *API) splitPhases(ctx context.Context, id schemas.OperationID) (phases []schemas.SplitPartition) {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	_, children, err := a.Catalog.SplitOf(ctx, id)
	if err != nil {
		slog.DebugContext(ctx, "cannot read the phases of a split", "operation", id, "error", err)
	}
	for _, child := range children {
		phases = append(phases, child.SplitPartition)
	}
	return phases
}

// cancelSplit lets the catalog decide between the cancel and the first registration, so that
// a cancel which is accepted always restores the old count.
func (a *API) cancelSplit(ctx context.Context, id schemas.OperationID) error {
	claim, _, err := a.Catalog.SplitOf(ctx, id)
	if err != nil {
		return err
	}
	if claim.Phase == catalog.Decided {
		return splitIsDecided(id)
	}
	if err := a.Temporal.Cancel(ctx, id); err != nil {
		return err
	}
	// A run that claims from now on has heard of the cancel before its next step.
	if claim, _, err = a.Catalog.SplitOf(ctx, id); err != nil || claim.ID == "" {
		return err
	}
	if claim, err = a.Catalog.Abort(ctx, claim.ID); err == nil && (claim.Phase == catalog.Decided || claim.Phase == catalog.Finished) {
		return splitIsDecided(id)
	}
	return err
}

func splitIsDecided(id schemas.OperationID) error {
	return schemas.Errorf(schemas.CodeConflict, "cannot cancel operation %s: a child is registered, and owns pages that its parent no longer keeps; "+
		"let it finish with `varve op wait %[1]s`, or hold it with `varve op pause %[1]s`", id)
}
