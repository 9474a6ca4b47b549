package activities

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"go.temporal.io/sdk/activity"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/rest"
)

// Restarter is how a node is restarted: by the first of these that is set. It may return
// before the node is back, and may be used more than once for one node.
type Restarter struct {
	// Command is run by /bin/sh, with VARVE_NODE_ROLE, VARVE_NODE_ID and VARVE_NODE_HOST.
	Command schemas.Secret
	// Webhook is a URL that is sent {"role": ROLE, "node_id": N}, with WebhookToken if there is one.
	Webhook, WebhookToken schemas.Secret
	// Supervisor is the URL of a local cluster's supervisor.
	Supervisor string
}

// WithRestarter lets RollingRestart run.
func WithRestarter(r Restarter) Option { return func(s *Steps) { s.restarter = r } }

// Check refuses settings that cannot work.
func (r Restarter) Check() error {
	if r.Command != "" && r.Webhook != "" {
		return schemas.Errorf(schemas.CodeInvalid, "--restart-command and --restart-webhook would each restart a node: give only one")
	}
	return checkWebhook("restart", r.Webhook)
}

func (r Restarter) require() error {
	if r.Command == "" && r.Webhook == "" && r.Supervisor == "" {
		return schemas.Errorf(schemas.CodeConflict, "this worker cannot restart nodes: give every worker --restart-command or --restart-webhook")
	}
	return nil
}

func (r Restarter) restart(ctx context.Context, node catalog.Registration, token schemas.Secret) error {
	call := hook{purpose: "restart", verb: "restart", role: node.Role, node: node.ID}
	switch {
	case r.Command != "":
		if api, err := url.Parse(node.API); err == nil {
			call.env = []string{"VARVE_NODE_HOST=" + api.Hostname()}
		}
		return call.run(ctx, r.Command)
	case r.Webhook != "":
		return call.post(ctx, r.Webhook, r.WebhookToken)
	case r.Supervisor != "":
		process := map[string]any{"role": node.Role, "id": node.ID}
		_, err := rest.Call[rest.None](ctx, rest.NewClient(r.Supervisor, token), http.MethodPost, "/restart", process)
		return err
	}
	return r.require()
}

// ListRestarts returns the nodes to restart, in order.
func (s *Steps) ListRestarts(ctx context.Context, role schemas.Role, only []schemas.NodeID) ([]schemas.NodeID, error) {
	if err := s.restarter.require(); err != nil {
		return nil, err
	}
	for _, id := range only {
		if _, err := s.catalog.FindNode(ctx, role, id); err != nil {
			return nil, err
		}
	}
	if len(only) > 0 {
		return only, nil
	}
	nodes, err := s.catalog.Nodes(ctx, role)
	var ids []schemas.NodeID
	for _, node := range nodes {
		if node.Policy != schemas.PolicyDecommissioned {
			ids = append(ids, node.ID)
		}
	}
	return ids, err
}

// Turn is one node's part in a rolling restart.
type Turn struct {
	Job  schemas.JobID  `json:"job"`
	Role schemas.Role   `json:"role"`
	Node schemas.NodeID `json:"node"`
}

// Condition is a node as a rolling restart finds it.
type Condition struct {
	Policy  schemas.Policy `json:"policy"`
	Started time.Time      `json:"started"`
	Unfit   string         `json:"unfit,omitempty"` // Why it is left out.
}

// InspectNode says whether the node can be restarted.
func (s *Steps) InspectNode(ctx context.Context, turn Turn) (Condition, error) {
	node, err := s.catalog.LatestStart(ctx, turn.Role, turn.Node)
	found := Condition{Policy: node.Policy, Started: node.At}
	switch {
	case slices.Contains([]schemas.Policy{schemas.PolicyDecommissioning, schemas.PolicyDecommissioned}, node.Policy):
		found.Unfit = "its policy is " + string(node.Policy)
	case node.Availability != schemas.Active:
		found.Unfit = "it is offline"
	}
	return found, err
}

// IsBusy reports whether a drain or a fill is under way on the node.
func (c Condition) IsBusy() bool {
	return c.Unfit == "" && (c.Policy == schemas.PolicyDraining || c.Policy == schemas.PolicyFilling)
}

// AwaitIdle is InspectNode, but fails, to be retried, while the node is busy.
func (s *Steps) AwaitIdle(ctx context.Context, turn Turn) (Condition, error) {
	found, err := s.InspectNode(ctx, turn)
	if err == nil && found.IsBusy() {
		err = schemas.Errorf(schemas.CodeUnavailable, "pageserver %d is %s for another operation: see `varve op list`", turn.Node, found.Policy)
	}
	return found, err
}

// RestartNode has the node restarted, and returns the time of the start that this ends.
// A retry does nothing if the node has started again since it was inspected, and drained.
func (s *Steps) RestartNode(ctx context.Context, turn Turn, inspected time.Time) (ended time.Time, err error) {
	if _, err := s.catalog.RunningJob(ctx, turn.Job); err != nil {
		return ended, err
	}
	if turn.Role == schemas.RoleSafekeeper { // The last look may be some attempts old.
		if err := s.AwaitSpare(ctx, turn); err != nil {
			return ended, err
		}
	}
	// This is read last. A start that it missed would pass for the node's return, and the
	// next node would go down together with this one.
	node, err := s.catalog.LatestStart(ctx, turn.Role, turn.Node)
	restarted := !node.At.Equal(inspected) && node.Policy != schemas.PolicyPauseForRestart
	if err != nil || activity.GetInfo(ctx).Attempt > 1 && restarted {
		return inspected, err
	}
	progress(ctx, "restarting")
	return node.At, s.restarter.restart(ctx, node, s.token)
}

// AwaitReturn waits until the node has registered anew, and is ready.
func (s *Steps) AwaitReturn(ctx context.Context, turn Turn, ended time.Time) error {
	return keepChecking(ctx, func() error {
		node, err := s.catalog.LatestStart(ctx, turn.Role, turn.Node)
		if err != nil {
			return err
		}
		if node.At.Equal(ended) {
			return schemas.Errorf(schemas.CodeUnavailable, "%s %d has not started again: see its log", turn.Role, turn.Node)
		}
		return s.try(ctx, turn.Role, turn.Node, func(ctx context.Context, node schemas.Node) error {
			if _, err := rest.Call[rest.None](ctx, rest.NewClient(node.API, s.token), http.MethodGet, "/readyz", nil); err != nil {
				return schemas.Errorf(schemas.CodeUnavailable, "it is not ready: %w", err)
			}
			return nil
		})
	})
}

// pollSpan is how long one attempt at a wait lasts. Its failure then shows operators the cause.
const pollSpan = time.Second

// keepChecking repeats check while it fails for a cause that can pass, for one pollSpan.
func keepChecking(ctx context.Context, check func() error) error {
	for began := time.Now(); ; {
		err := check()
		if !schemas.Retryable(err) || time.Since(began) > pollSpan {
			return err
		}
		if err := sleep(ctx, 4*pollInterval); err != nil {
			return fmt.Errorf("stopped waiting: %w", err)
		}
	}
}

// ResumePageserver gives a pageserver that was paused that policy again. Any other stops
// waiting for a restart.
func (s *Steps) ResumePageserver(ctx context.Context, turn Turn, former schemas.Policy) error {
	if _, err := s.catalog.RunningJob(ctx, turn.Job); err != nil {
		return err
	}
	if former == schemas.PolicyPause {
		return s.catalog.SetPolicy(ctx, turn.Node, former)
	}
	return s.catalog.Reactivate(ctx, turn.Node, schemas.PolicyPauseForRestart)
}
