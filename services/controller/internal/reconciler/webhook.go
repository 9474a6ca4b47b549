package reconciler

import (
	"context"
	"net/http"
	"net/url"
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
	if err != nil { // Every refusal is retried.
		return schemas.Errorf(schemas.CodeUnavailable, "the control plane did not take %s (%s): check it, and --control-plane-url", path, w.cause(err, path))
	}
	return nil
}

// cause leaves out the URL, which may hold a secret, and advice that is for Varve's own servers.
func (w Webhook) cause(err error, path string) string {
	base := strings.TrimRight(w.URL, "/")
	cause := strings.TrimSuffix(err.Error(), ": check that it is a Varve server")
	if sent, err := url.Parse(base + path); err == nil {
		cause = strings.ReplaceAll(cause, sent.Redacted(), "it")
	}
	return strings.ReplaceAll(cause, base, "it")
}
