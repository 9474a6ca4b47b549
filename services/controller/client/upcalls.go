package client

import (
	"context"
	"fmt"
	"net/http"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// Register announces a node that has just started, and returns all that it should hold.
func (c *Client) Register(ctx context.Context, role schemas.Role, node schemas.Node) (schemas.Assignment, error) {
	return call[schemas.Assignment](ctx, c, http.MethodPost, node, "/upcall/v1/register/%s", string(role))
}

// RegisterSafekeeper announces a safekeeper that has just started. It answers CodeConflict
// if the id is known with another folder, or has been decommissioned.
func (c *Client) RegisterSafekeeper(ctx context.Context, self schemas.Registration) error {
	_, err := call[rest.None](ctx, c, http.MethodPost, self, "/upcall/v1/register/%s", string(schemas.RoleSafekeeper))
	return err
}

// BeginTxn asks for a partition's open txn.
func (c *Client) BeginTxn(ctx context.Context, in schemas.BeginTxn) (schemas.TxnGrant, error) {
	return call[schemas.TxnGrant](ctx, c, http.MethodPost, in, "/upcall/v1/txn/begin")
}

// CommitTxn commits a txn and opens the next.
func (c *Client) CommitTxn(ctx context.Context, in schemas.CommitTxn) (schemas.CommitGrant, error) {
	return call[schemas.CommitGrant](ctx, c, http.MethodPost, in, "/upcall/v1/txn/commit")
}

// AcknowledgeTxns says that a node's uploads have ceased.
func (c *Client) AcknowledgeTxns(ctx context.Context, in schemas.AcknowledgeTxns) error {
	_, err := call[rest.None](ctx, c, http.MethodPost, in, "/upcall/v1/txn/acknowledge")
	return err
}

// Route returns where endpoints should read a tenant's pages.
func (c *Client) Route(ctx context.Context, tenant schemas.TenantID) (schemas.TenantRoute, error) {
	return call[schemas.TenantRoute](ctx, c, http.MethodGet, nil, "/upcall/v1/route/%s", tenant.String())
}

// PartitionRoute is Route for one partition. It lists none if the tenant lacks it.
func (c *Client) PartitionRoute(ctx context.Context, ref schemas.PartitionRef) (schemas.TenantRoute, error) {
	return call[schemas.TenantRoute](ctx, c, http.MethodGet, nil, "/upcall/v1/route/%s?partition=%s", ref.Tenant.String(), fmt.Sprint(ref.Index))
}

// SafekeeperRoute returns where a timeline's safekeepers are now.
func (c *Client) SafekeeperRoute(ctx context.Context, ref schemas.TimelineRef) (schemas.SafekeeperRoute, error) {
	return call[schemas.SafekeeperRoute](ctx, c, http.MethodGet, nil, "/upcall/v1/route/%s/%s", ref.Tenant.String(), ref.Timeline.String())
}
