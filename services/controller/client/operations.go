package client

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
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
	return c.FindOperations(ctx, OperationFilter{})
}

// OperationFilter picks operations. What is left out picks all.
type OperationFilter struct {
	Tenant, Branch string
	Node           string // Such as pageserver-2.
	Running        bool
	TopLevel       bool // Leave out those that another operation started.
	Limit          int  // 100 if left out.
}

// FindOperations is Operations for those that a filter picks.
func (c *Client) FindOperations(ctx context.Context, f OperationFilter) ([]schemas.Operation, error) {
	query := url.Values{}
	add := func(name string, value any, given bool) {
		if given {
			query.Set(name, fmt.Sprint(value))
		}
	}
	add("tenant", f.Tenant, f.Tenant != "")
	add("branch", f.Branch, f.Branch != "")
	add("node", f.Node, f.Node != "")
	add("running", true, f.Running)
	add("top_level", true, f.TopLevel)
	add("limit", f.Limit, f.Limit != 0)
	return rest.Call[[]schemas.Operation](ctx, c.rest, http.MethodGet, operationsPath+"?"+query.Encode(), nil)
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
