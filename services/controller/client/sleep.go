package client

import (
	"context"
	"net/http"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// WakeEndpoint is StartEndpoint, but an endpoint that it starts stops again when it is idle.
func (c *Client) WakeEndpoint(ctx context.Context, tenant, branch string) (schemas.Endpoint, error) {
	return call[schemas.Endpoint](ctx, c, http.MethodPost, nil, endpointPath+"?on_demand=true", tenant, branch)
}

// Wake returns once the endpoint that a gateway's client waits for admits clients.
func (c *Client) Wake(ctx context.Context, in schemas.WakeRequest) error {
	_, err := call[rest.None](ctx, c, http.MethodPost, in, "/upcall/v1/wake")
	return err
}
