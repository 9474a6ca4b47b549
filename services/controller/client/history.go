package client

import (
	"context"
	"net/http"
	"strconv"

	"github.com/pgvarve/varve/schemas"
)

// BranchBriefly is Branch without the sizes and the oldest time, which take reads of layers.
func (c *Client) BranchBriefly(ctx context.Context, tenant, name string) (schemas.Branch, error) {
	return call[schemas.Branch](ctx, c, http.MethodGet, nil, branchPath+"?brief=true", tenant, name)
}

// ResetBranch starts the operation that puts a branch back.
func (c *Client) ResetBranch(ctx context.Context, in schemas.ResetBranchInput) (schemas.Started, error) {
	body := schemas.ResetBranchRequest{From: in.From, At: in.At, KeepAs: in.KeepAs}
	return call[schemas.Started](ctx, c, http.MethodPost, body, branchPath+"/reset", in.Tenant, in.Branch)
}

// Layers lists a branch's own layer files in one partition.
func (c *Client) Layers(ctx context.Context, tenant, branch string, partition schemas.PartitionIndex) (schemas.LayerMap, error) {
	return call[schemas.LayerMap](ctx, c, http.MethodGet, nil, branchPath+"/layers?partition=%s", tenant, branch, strconv.Itoa(int(partition)))
}

// ChangeSettings changes some of a tenant's settings, or none if one is wrong. If a
// pageserver has yet to hear of them, the tenant's Warning says so.
func (c *Client) ChangeSettings(ctx context.Context, tenant string, changes map[string]string) (schemas.Tenant, error) {
	return call[schemas.Tenant](ctx, c, http.MethodPatch, changes, tenantPath+"/settings", tenant)
}

// Compact returns once a tenant's pageservers have flushed, compacted, collected
// garbage and committed.
func (c *Client) Compact(ctx context.Context, tenant string) (schemas.Tenant, error) {
	return call[schemas.Tenant](ctx, c, http.MethodPost, nil, tenantPath+"/compact", tenant)
}
