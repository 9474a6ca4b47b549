package client

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const (
	askPause   = 2 * time.Second
	askTimeout = 10 * time.Second
)

// StayRegistered calls register whenever the controller does not know the node, as after
// the loss of its catalog. It returns when ctx ends, or with a failure of register.
func (c *Client) StayRegistered(ctx context.Context, role schemas.Role, id schemas.NodeID, register func(context.Context) error) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(askPause):
		}
		if !c.hasForgotten(ctx, role, id) {
			continue
		}
		slog.WarnContext(ctx, "the controller does not know this node, which registers again")
		if err := register(ctx); err != nil && ctx.Err() == nil {
			return fmt.Errorf("cannot register again: %w", err)
		}
	}
}

// hasForgotten is false if the controller cannot say.
func (c *Client) hasForgotten(ctx context.Context, role schemas.Role, id schemas.NodeID) bool {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	_, err := call[rest.None](ctx, c, http.MethodGet, nil, rest.KnownPath+"%s/%s", string(role), fmt.Sprint(id))
	return schemas.CodeOf(err) == schemas.CodeNotFound
}
