package client

import (
	"context"
	"net/http"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const recoveryPath = "/control/v1/recovery"

// CatalogState says how the catalog stands to the object store. It lists no tenants.
func (c *Client) CatalogState(ctx context.Context) (schemas.Recovery, error) {
	return rest.Call[schemas.Recovery](ctx, c.rest, http.MethodGet, recoveryPath+"?brief=true", nil)
}
