package client

import (
	"context"
	"io"
	"net/http"
	"net/url"

	"github.com/pgvarve/varve/services/rest"
)

// Export returns a branch as the tar that schemas.Export describes, for the caller to
// close. at is a point in its history, or empty for its head.
func (c *Client) Export(ctx context.Context, tenant, branch, at string) (io.ReadCloser, error) {
	query := url.Values{"timeline": {branch}, "at": {at}}
	return c.rest.Stream(ctx, http.MethodGet, rest.Path(tenantPath+"/export", tenant)+"?"+query.Encode(), nil)
}
