package client

import (
	"context"
	"fmt"
	"net/http"

	"github.com/pgvarve/varve/schemas"
)

const (
	safekeepersPath = "/control/v1/safekeepers"
	safekeeperPath  = safekeepersPath + "/%s"
)

// Safekeepers lists the safekeepers by id.
func (c *Client) Safekeepers(ctx context.Context) ([]schemas.Safekeeper, error) {
	return call[[]schemas.Safekeeper](ctx, c, http.MethodGet, nil, safekeepersPath)
}

// SetSafekeeperStatus records an operator's word on a safekeeper, and moves no timeline.
func (c *Client) SetSafekeeperStatus(ctx context.Context, id schemas.NodeID, status schemas.SafekeeperStatus) (schemas.Safekeeper, error) {
	return call[schemas.Safekeeper](ctx, c, http.MethodPut, schemas.SafekeeperStatusRequest{Status: status}, safekeeperPath+"/status", fmt.Sprint(id))
}

// ScrubSafekeeper removes the timelines that the catalog proves to be garbage.
func (c *Client) ScrubSafekeeper(ctx context.Context, id schemas.NodeID, dryRun bool) (schemas.SafekeeperScrub, error) {
	return call[schemas.SafekeeperScrub](ctx, c, http.MethodPut, nil, safekeeperPath+fmt.Sprint("/scrub?dry_run=", dryRun), fmt.Sprint(id))
}

// DecommissionSafekeeper starts the operation that empties a safekeeper and retires its id.
func (c *Client) DecommissionSafekeeper(ctx context.Context, id schemas.NodeID) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodPost, nil, safekeeperPath+"/decommission", fmt.Sprint(id))
}

// MigrateSafekeeper starts the operation that moves timelines off a safekeeper.
func (c *Client) MigrateSafekeeper(ctx context.Context, in schemas.MigrateSafekeeperInput) (schemas.MigrationsStarted, error) {
	return call[schemas.MigrationsStarted](ctx, c, http.MethodPut, in, safekeepersPath+"/migrate")
}

// MigrateTenant starts the operation that gives all of a tenant's branches one set.
func (c *Client) MigrateTenant(ctx context.Context, in schemas.MigrateTenantInput) (schemas.MigrationsStarted, error) {
	return call[schemas.MigrationsStarted](ctx, c, http.MethodPut, desire(in.Safekeepers), tenantPath+"/safekeeper_migrate", in.Tenant)
}

// ChangeMembership starts the operation that gives a branch other safekeepers.
func (c *Client) ChangeMembership(ctx context.Context, in schemas.ChangeMembershipInput) (schemas.MigrationStarted, error) {
	return call[schemas.MigrationStarted](ctx, c, http.MethodPut, desire(in.Safekeepers), branchPath+"/safekeeper_migrate", in.Tenant, in.Branch)
}

func desire(set []schemas.NodeID) schemas.MigrateRequest {
	return schemas.MigrateRequest{DesiredSet: append([]schemas.NodeID{}, set...)}
}
