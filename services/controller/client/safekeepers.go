package client

import (
	"context"
	"net/http"

	"github.com/pgvarve/varve/schemas"
)

// Safekeepers lists the safekeepers by id.
func (c *Client) Safekeepers(ctx context.Context) ([]schemas.Safekeeper, error) {
	return call[[]schemas.Safekeeper](ctx, c, http.MethodGet, nil, "/control/v1/safekeepers")
}
