package client

import (
	"context"
	"net/http"

	"github.com/pgvarve/varve/schemas"
)

// Health returns the cluster at a glance. It answers also while the catalog or Temporal is down.
func (c *Client) Health(ctx context.Context) (schemas.Health, error) {
	return call[schemas.Health](ctx, c, http.MethodGet, nil, "/control/v1/status")
}
