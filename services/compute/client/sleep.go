package client

import (
	"context"
	"net/http"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// SuspendRequest asks for the stop of an endpoint that has had no client for Idle.
type SuspendRequest struct {
	Timeline schemas.TimelineRef `json:"timeline"`
	Idle     time.Duration       `json:"idle_ns"`
}

// Suspend is Stop for an idle endpoint, and leaves any other alone.
func (c *Client) Suspend(ctx context.Context, request SuspendRequest) (stopped bool, err error) {
	return rest.Call[bool](ctx, c.api, http.MethodPost, "/v1/suspend", request)
}
