package endpoints

import (
	"context"
	"errors"
	"net/url"
	"strings"

	"github.com/pgvarve/varve/schemas"
	compute "github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// The controller decides when an endpoint sleeps, and not its agent, because it takes the
// controller to wake one: while it is down, whatever runs keeps running.

// Wake is Start, but an endpoint that it starts stops again when it is idle.
func (m *Manager) Wake(ctx context.Context, timeline catalog.Timeline) (endpoint schemas.Endpoint, err error) {
	const attempts = 3 // It may be falling asleep just now.
	for range attempts {
		endpoint, err = m.start(ctx, timeline, func(ctx context.Context) error { return m.catalog.WakeEndpoint(ctx, timeline) })
		if !errors.Is(err, errOvertaken) {
			break
		}
	}
	return endpoint, err
}

// drowsy reports whether it is time for an endpoint to sleep.
func drowsy(endpoint catalog.Endpoint, running compute.Endpoint) bool {
	return endpoint.OnDemand && endpoint.SuspendAfter > 0 && running.Idle >= endpoint.SuspendAfter
}

// suspend asks the agent first, which alone knows whether a client has just come. If the
// controller dies before it tells the catalog, the endpoint only starts and idles once more.
func (m *Manager) suspend(ctx context.Context, agent *compute.Client, running compute.Endpoint) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	return m.turns.take(ctx, running.Timeline, func() error {
		endpoint, wanted, err := m.catalog.Endpoint(ctx, running.Timeline)
		if err != nil || !wanted || !drowsy(endpoint, running) {
			return err
		}
		stopped, err := agent.Suspend(ctx, compute.SuspendRequest{Timeline: endpoint.Ref, Idle: endpoint.SuspendAfter})
		if err != nil || !stopped {
			return err
		}
		return m.catalog.DropEndpoint(ctx, endpoint.Ref)
	})
}

// StableURL returns the URL that wakes a branch, or nothing if its agent has no gateway.
func (m *Manager) StableURL(ctx context.Context, timeline catalog.Timeline) (string, error) {
	endpoint, err := m.catalog.EndpointOf(ctx, timeline.Ref)
	return stableURL(endpoint), err
}

func stableURL(endpoint catalog.Endpoint) string {
	if endpoint.Gateway == "" {
		return ""
	}
	address := connectionURL(endpoint, endpoint.Gateway)
	option := url.QueryEscape(schemas.BranchOption + schemas.BranchKey{Tenant: endpoint.Ref.Tenant, Branch: endpoint.Branch}.String())
	address.RawQuery = "options=" + strings.ReplaceAll(option, "%2F", "/")
	return address.String()
}
