package reconciler

import (
	"context"
	"net/http"
	"strings"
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
	if err != nil {
		// The client's advice is for Varve's own servers, and every refusal is retried.
		cause := strings.TrimSuffix(err.Error(), ": check that it is a Varve server")
		return schemas.Errorf(schemas.CodeUnavailable, "the control plane did not take %s (%s): check it, and --control-plane-url", path, cause)
	}
	return nil
}
