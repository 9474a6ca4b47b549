package client

import (
	"context"
	"net/http"
	"net/url"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const recoveryPath = "/control/v1/recovery"

// CatalogState says how the catalog stands to the object store. It lists no tenants.
func (c *Client) CatalogState(ctx context.Context) (schemas.Recovery, error) {
	return rest.Call[schemas.Recovery](ctx, c.rest, http.MethodGet, recoveryPath+"?brief=true", nil)
}

// Recover starts the rebuilding of a lost catalog.
func (c *Client) Recover(ctx context.Context, in schemas.RecoverInput) (schemas.Started, error) {
	return rest.Call[schemas.Started](ctx, c.rest, http.MethodPost, recoveryPath, in)
}

// Recovery reports on the tenants that an operation was the last to take up or, for none, on all.
func (c *Client) Recovery(ctx context.Context, id schemas.OperationID) (schemas.Recovery, error) {
	return rest.Call[schemas.Recovery](ctx, c.rest, http.MethodGet, recoveryPath+"?operation="+url.QueryEscape(string(id)), nil)
}
