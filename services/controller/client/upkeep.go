package client

import (
	"context"
	"fmt"
	"net/http"

	"github.com/pgvarve/varve/schemas"
)

// Vacuum starts the operation that deletes the objects which nothing needs. Its result
// is a schemas.VacuumReport.
func (c *Client) Vacuum(ctx context.Context, in schemas.VacuumInput) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodPost, in, "/control/v1/vacuum")
}

// Scrub starts the operation that checks the committed objects. Its result is a
// schemas.ScrubReport.
func (c *Client) Scrub(ctx context.Context, in schemas.ScrubInput) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodPost, in, "/control/v1/scrub")
}

// Decommission starts the operation that takes a pageserver out of the cluster for good.
// With CredentialsRevoked, it confirms and returns the one that is running, if any.
func (c *Client) Decommission(ctx context.Context, in schemas.DecommissionInput) (schemas.Started, error) {
	body := schemas.DecommissionRequest{CredentialsRevoked: in.CredentialsRevoked}
	return call[schemas.Started](ctx, c, http.MethodPost, body, "/control/v1/node/%s/decommission", fmt.Sprint(in.Node))
}
