// Package client calls the controller: for users under /control/v1, and for nodes
// under /upcall/v1. No call is retried at the same controller.
package client

import (
	"context"
	"net/http"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// Client calls one cluster's controllers. It is safe for concurrent use.
type Client struct {
	rest *rest.Client
}

// New returns a client of the controller at url. That may list several, with commas between.
func New(url string, token schemas.Secret) *Client {
	return &Client{rest: rest.NewReplicaClient(url, token, repeatable)}
}

// repeatable reports whether a call that is made twice has the effect of one. Each upcall does.
func repeatable(method, path string) bool {
	return method == http.MethodGet || strings.HasPrefix(path, "/upcall/")
}

// call sends a request to the route that format and names make up. An empty name
// would make up another route, so none is sent.
func call[Out any](ctx context.Context, c *Client, method string, in any, format string, names ...string) (Out, error) {
	parts := make([]any, len(names))
	for i, name := range names {
		if name == "" {
			var none Out
			return none, schemas.Errorf(schemas.CodeInvalid, "a name is empty: give a name or an id, as a list command shows them")
		}
		parts[i] = name
	}
	return rest.Call[Out](ctx, c.rest, method, rest.Path(format, parts...), in)
}
