package client

import (
	"context"
	"net/http"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const (
	branchesPath = tenantPath + "/timeline"
	branchPath   = branchesPath + "/%s"
	endpointPath = branchPath + "/endpoint"
)

// CreateBranch starts the operation that creates a branch.
func (c *Client) CreateBranch(ctx context.Context, in schemas.CreateBranchInput) (schemas.Started, error) {
	body := schemas.CreateBranchRequest{Name: in.Name, From: in.From, At: in.At, TTL: in.TTL, Safekeepers: in.Safekeepers}
	return call[schemas.Started](ctx, c, http.MethodPost, body, branchesPath, in.Tenant)
}

// DeleteBranch starts the operation that deletes a branch.
func (c *Client) DeleteBranch(ctx context.Context, in schemas.DeleteBranchInput) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodDelete, nil, branchPath, in.Tenant, in.Branch)
}

// Branches lists a tenant's branches, without their heads and URLs.
func (c *Client) Branches(ctx context.Context, tenant string) ([]schemas.Branch, error) {
	return call[[]schemas.Branch](ctx, c, http.MethodGet, nil, branchesPath, tenant)
}

// Branch returns the branch that has this name or id. If its head cannot be
// learnt, its Warning says why.
func (c *Client) Branch(ctx context.Context, tenant, name string) (schemas.Branch, error) {
	state, err := c.BranchState(ctx, tenant, name)
	return state.Branch, err
}

// BranchState is Branch, with the change of safekeepers that is under way.
func (c *Client) BranchState(ctx context.Context, tenant, name string) (schemas.BranchState, error) {
	return call[schemas.BranchState](ctx, c, http.MethodGet, nil, branchPath, tenant, name)
}

// StartEndpoint starts PostgreSQL on a branch, unless it runs already, and returns
// once it admits clients.
func (c *Client) StartEndpoint(ctx context.Context, tenant, branch string) (schemas.Endpoint, error) {
	return call[schemas.Endpoint](ctx, c, http.MethodPost, nil, endpointPath, tenant, branch)
}

// StopEndpoint stops a branch's PostgreSQL, if it runs.
func (c *Client) StopEndpoint(ctx context.Context, tenant, branch string) error {
	_, err := call[rest.None](ctx, c, http.MethodDelete, nil, endpointPath, tenant, branch)
	return err
}

// Endpoints lists the endpoints that run, or should.
func (c *Client) Endpoints(ctx context.Context) ([]schemas.Endpoint, error) {
	return call[[]schemas.Endpoint](ctx, c, http.MethodGet, nil, "/control/v1/endpoint")
}
