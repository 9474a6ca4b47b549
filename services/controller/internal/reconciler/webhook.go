package reconciler

import (
	"context"
	"net/http"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const webhookTimeout = 10 * time.Second

// Webhook is an outside control plane that is told of changes. Its token is its own,
// never the cluster's.
type Webhook struct {
	URL   string // Empty if there is none.
	Token schemas.Secret
}

// notify succeeds on any 2xx answer.
func (w Webhook) notify(ctx context.Context, path string, body any) error {
	ctx, cancel := context.WithTimeout(ctx, webhookTimeout)
	defer cancel()
	_, err := rest.Call[rest.None](ctx, rest.NewClient(w.URL, w.Token), http.MethodPut, path, body)
	return err
}
