package client

import (
	"context"
	"fmt"
	"net/http"

	"github.com/pgvarve/varve/schemas"
)

// Drain starts the operation that moves a pageserver's attachments to their secondaries.
// Its result is a schemas.MoveReport, as are those of Fill and Rebalance.
func (c *Client) Drain(ctx context.Context, node schemas.NodeID) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodPut, nil, "/control/v1/node/%s/drain", fmt.Sprint(node))
}

// Fill starts the operation that promotes a pageserver's secondaries.
func (c *Client) Fill(ctx context.Context, node schemas.NodeID) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodPut, nil, "/control/v1/node/%s/fill", fmt.Sprint(node))
}

// Rebalance starts the operation that evens out the attachments and the secondaries.
func (c *Client) Rebalance(ctx context.Context) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodPost, nil, "/control/v1/rebalance")
}

// RollingRestart starts the operation that restarts nodes in turn. Its result is a schemas.RestartReport.
func (c *Client) RollingRestart(ctx context.Context, in schemas.RollingRestartInput) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodPost, in, "/control/v1/rolling-restart")
}

// SetPolicy sets a pageserver's scheduling policy, which stops its drain or fill.
func (c *Client) SetPolicy(ctx context.Context, node schemas.NodeID, policy schemas.Policy) (schemas.Pageserver, error) {
	return call[schemas.Pageserver](ctx, c, http.MethodPut, schemas.PolicyRequest{Policy: policy}, "/control/v1/node/%s/policy", fmt.Sprint(node))
}
