package client

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const (
	operationsPath = "/control/v1/operation"
	operationPath  = operationsPath + "/%s"
)

// Operations lists the latest operations, newest first, without their steps.
func (c *Client) Operations(ctx context.Context) ([]schemas.Operation, error) {
	return call[[]schemas.Operation](ctx, c, http.MethodGet, nil, operationsPath)
}

// Operation returns an operation with its steps, once it has ended or wait has
// passed. The controller waits for a minute at most.
func (c *Client) Operation(ctx context.Context, id schemas.OperationID, wait time.Duration) (schemas.Operation, error) {
	query := fmt.Sprintf("?wait=%dms", max(wait, 0).Milliseconds())
	return call[schemas.Operation](ctx, c, http.MethodGet, nil, operationPath+query, string(id))
}

// Cancel asks a running operation to undo its work. One that is past its point of
// no return completes all the same.
func (c *Client) Cancel(ctx context.Context, id schemas.OperationID) error {
	_, err := call[rest.None](ctx, c, http.MethodPost, nil, operationPath+"/cancel", string(id))
	return err
}

// Pause asks a long operation to hold at its next safe point. Its status is paused once it is there.
func (c *Client) Pause(ctx context.Context, id schemas.OperationID) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodPost, nil, operationPath+"/pause", string(id))
}

// Resume lets an operation go on that is paused, or has been asked to pause.
func (c *Client) Resume(ctx context.Context, id schemas.OperationID) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodPost, nil, operationPath+"/resume", string(id))
}

// Split starts the operation that doubles a tenant's partitions.
func (c *Client) Split(ctx context.Context, in schemas.SplitInput) (schemas.Started, error) {
	body := schemas.SplitRequest{Partitions: in.Partitions, NoSpread: in.NoSpread}
	return call[schemas.Started](ctx, c, http.MethodPost, body, tenantPath+"/split", in.Tenant)
}
