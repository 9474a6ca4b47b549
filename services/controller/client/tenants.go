package client

import (
	"context"
	"fmt"
	"net/http"

	"github.com/pgvarve/varve/schemas"
)

const (
	tenantsPath = "/control/v1/tenant"
	tenantPath  = tenantsPath + "/%s"
)

// CreateTenant starts the operation that creates a tenant with its main branch.
func (c *Client) CreateTenant(ctx context.Context, in schemas.CreateTenantInput) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodPost, in, tenantsPath)
}

// DeleteTenant starts the operation that deletes a tenant with all its branches.
func (c *Client) DeleteTenant(ctx context.Context, in schemas.DeleteTenantInput) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodDelete, nil, tenantPath, in.Tenant)
}

// Relocate starts the operation that moves a partition to another pageserver.
func (c *Client) Relocate(ctx context.Context, in schemas.RelocateInput) (schemas.Started, error) {
	body := schemas.RelocateRequest{Partition: in.Partition, To: in.To}
	return call[schemas.Started](ctx, c, http.MethodPost, body, tenantPath+"/relocate", in.Tenant)
}

// Failover starts the operation that attaches a pageserver's partitions elsewhere.
func (c *Client) Failover(ctx context.Context, in schemas.FailoverInput) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodPost, nil, "/control/v1/node/%s/failover?force=%s", fmt.Sprint(in.Node), fmt.Sprint(in.Force))
}

// Tenants lists the tenants by name.
func (c *Client) Tenants(ctx context.Context) ([]schemas.Tenant, error) {
	return call[[]schemas.Tenant](ctx, c, http.MethodGet, nil, tenantsPath)
}

// Tenant returns the tenant that has this name or id.
func (c *Client) Tenant(ctx context.Context, name string) (schemas.Tenant, error) {
	return call[schemas.Tenant](ctx, c, http.MethodGet, nil, tenantPath, name)
}

// Txns lists a tenant's txns, oldest first within each partition.
func (c *Client) Txns(ctx context.Context, tenant string) ([]schemas.Txn, error) {
	return call[[]schemas.Txn](ctx, c, http.MethodGet, nil, tenantPath+"/txn", tenant)
}

// Pageservers lists the pageservers by id.
func (c *Client) Pageservers(ctx context.Context) ([]schemas.Pageserver, error) {
	return call[[]schemas.Pageserver](ctx, c, http.MethodGet, nil, "/control/v1/node")
}
