package activities

import (
	"context"
	"time"

	"github.com/pgvarve/varve/schemas"
)

// Revocation is how a pageserver is kept from writing to the object store. Each way that
// is set is used, and may be used more than once for one node.
type Revocation struct {
	// Command is run by /bin/sh, with the node's id in $1 and in VARVE_NODE_ID.
	Command schemas.Secret
	// Webhook is a URL that is sent {"role": "pageserver", "node_id": N}, with WebhookToken if there is one.
	Webhook, WebhookToken schemas.Secret
	// Supervisor is the URL of a local cluster's supervisor, which stops the process for good.
	Supervisor string
	// Delay is how long a revocation takes to reach all of the store.
	Delay time.Duration
}

// WithRevocation lets Decommission do without an operator.
func WithRevocation(r Revocation) Option { return func(s *Steps) { s.revocation = r } }

// Check refuses settings that cannot work.
func (r Revocation) Check() error {
	if r.Delay < 0 {
		return schemas.Errorf(schemas.CodeInvalid, "cannot wait for %s: give --revocation-delay 0 or more", r.Delay)
	}
	return checkWebhook("revoke", r.Webhook)
}

func (r Revocation) configured() bool {
	return r.Command != "" || r.Webhook != "" || r.Supervisor != ""
}

func (r Revocation) revoke(ctx context.Context, node schemas.NodeID) (err error) {
	if !r.configured() {
		return schemas.Errorf(schemas.CodeUnavailable, "this worker cannot revoke credentials: give all workers the same flags")
	}
	call := hook{purpose: "revocation", verb: "revoke", role: schemas.RolePageserver, node: node}
	if r.Command != "" {
		err = call.run(ctx, r.Command)
	}
	if r.Webhook != "" && err == nil {
		progress(ctx, "calling the webhook")
		err = call.post(ctx, r.Webhook, r.WebhookToken)
	}
	return err
}
