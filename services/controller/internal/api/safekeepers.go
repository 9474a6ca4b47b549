package api

import (
	"context"
	"fmt"

	"github.com/pgvarve/varve/schemas"
)

const (
	safekeepersPath = prefix + "/safekeepers"
	safekeeperPath  = safekeepersPath + "/{node_id}"
)

// SafekeeperPath names a safekeeper.
type SafekeeperPath struct {
	Node string `path:"node_id" doc:"A number, from 1"`
}

type (
	upsertSafekeeperRequest struct {
		Body schemas.UpsertSafekeeperRequest
	}
	safekeeperStatusRequest struct {
		SafekeeperPath
		Body schemas.SafekeeperStatusRequest
	}
)

func (a *API) safekeeperRoutes(r router) {
	serve(r, "GET "+safekeepersPath, "list-safekeepers", "List the safekeepers", a.listSafekeepers)
	serve(r, "POST "+safekeepersPath, "upsert-safekeeper", "Record a safekeeper's addresses", a.upsertSafekeeper)
	serve(r, "GET "+safekeeperPath, "show-safekeeper", "Show a safekeeper", a.showSafekeeper)
	serve(r, "PUT "+safekeeperPath+"/status", "set-safekeeper-status", "Set a safekeeper's status, and move nothing", a.setSafekeeperStatus)
	serve(r, "PUT "+safekeeperPath+"/scrub", "scrub-safekeeper", "Remove the timelines that a safekeeper should no longer hold", a.scrubSafekeeper)
	serve(r, "POST "+safekeeperPath+"/decommission", "decommission-safekeeper", "Move every timeline off a safekeeper, and retire its id", a.decommissionSafekeeper)
	a.migrationRoutes(r)
}

func (a *API) listSafekeepers(ctx context.Context, _ *struct{}) ([]schemas.Safekeeper, error) {
	return a.Catalog.DescribeSafekeepers(ctx)
}

func (a *API) showSafekeeper(ctx context.Context, in *SafekeeperPath) (schemas.Safekeeper, error) {
	return showNode(ctx, a, schemas.RoleSafekeeper, in.Node, a.Catalog.DescribeSafekeepers, func(n schemas.Safekeeper) schemas.NodeID { return n.ID })
}

func (a *API) upsertSafekeeper(ctx context.Context, in *upsertSafekeeperRequest) (none schemas.Safekeeper, err error) {
	node := schemas.Node(in.Body)
	if err := checkNode(schemas.RoleSafekeeper, node); err != nil {
		return none, err
	}
	if err := a.Catalog.UpsertSafekeeper(ctx, node); err != nil {
		return none, err
	}
	return a.showSafekeeper(ctx, &SafekeeperPath{Node: fmt.Sprint(node.ID)})
}

func (a *API) setSafekeeperStatus(ctx context.Context, in *safekeeperStatusRequest) (none schemas.Safekeeper, err error) {
	id, err := schemas.ParseNodeID(in.Node)
	if err != nil {
		return none, err
	}
	status := in.Body.Status
	switch status {
	case schemas.SafekeeperActive, schemas.SafekeeperOffline, schemas.SafekeeperDecommissioned:
	case "decomissioned": //nolint:misspell // As Neon's proposal spells it.
		status = schemas.SafekeeperDecommissioned
	default:
		return none, schemas.Errorf(schemas.CodeInvalid, "%q is not a safekeeper's status: write active, offline or decommissioned", status)
	}
	if err := a.Catalog.SetSafekeeperStatus(ctx, id, status); err != nil {
		return none, err
	}
	return a.showSafekeeper(ctx, &in.SafekeeperPath)
}

func (a *API) decommissionSafekeeper(ctx context.Context, in *SafekeeperPath) (none schemas.Started, err error) {
	id, err := schemas.ParseNodeID(in.Node)
	if err != nil {
		return none, err
	}
	if err := a.Catalog.CheckDeparture(ctx, id); err != nil {
		return none, err
	}
	return a.Temporal.Start(ctx, schemas.WorkflowDecommissionSafekeeper, fmt.Sprint("Decommission safekeeper ", id), schemas.DecommissionSafekeeperInput{Node: id})
}
