package endpoints

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	compute "github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// maxAsked bounds the agents that one listing asks at a time.
const maxAsked = 16

// List describes the endpoints that should run.
func (m *Manager) List(ctx context.Context) ([]schemas.Endpoint, error) {
	wanted, err := m.catalog.Endpoints(ctx, 0)
	if err != nil {
		return nil, err
	}
	byAgent := map[schemas.NodeID][]int{}
	for i, endpoint := range wanted {
		byAgent[endpoint.Compute] = append(byAgent[endpoint.Compute], i)
	}
	described := make([]schemas.Endpoint, len(wanted))
	var group errgroup.Group
	group.SetLimit(maxAsked)
	for agent, indexes := range byAgent {
		group.Go(func() error {
			view := m.observe(ctx, agent)
			for _, i := range indexes {
				described[i] = view.describe(wanted[i])
			}
			return nil
		})
	}
	return described, group.Wait()
}

// Describe describes a timeline's endpoint, if it should run.
func (m *Manager) Describe(ctx context.Context, ref schemas.TimelineRef) (described schemas.Endpoint, wanted bool, err error) {
	endpoint, wanted, err := m.catalog.Endpoint(ctx, ref)
	if err != nil || !wanted {
		return described, false, err
	}
	return m.observe(ctx, endpoint.Compute).describe(endpoint), true, nil
}

// Head returns an LSN at or after every commit that the timeline has acknowledged.
// For want, see compute.HeadRequest.
func (m *Manager) Head(ctx context.Context, timeline catalog.Timeline, want schemas.LSN) (schemas.LSN, error) {
	agent, err := m.agent(ctx, timeline.Compute)
	if err != nil {
		return 0, err
	}
	route, err := m.catalog.SafekeeperRoute(ctx, timeline.Configuration)
	if err != nil {
		return 0, err
	}
	follows, err := m.catalog.Follows(ctx, timeline.Ref)
	if err != nil {
		return 0, err
	}
	return agent.Head(ctx, compute.HeadRequest{Timeline: timeline.Ref, Safekeepers: route, Want: want, Follows: follows})
}

// agentView is what an agent says that it runs, or why it could not be asked.
type agentView struct {
	present map[schemas.TimelineRef]compute.Endpoint
	err     error
}

func (m *Manager) observe(ctx context.Context, id schemas.NodeID) (view agentView) {
	agent, err := m.agent(ctx, id)
	if err != nil {
		return agentView{err: err}
	}
	view.present, view.err = list(ctx, agent)
	return view
}

func (v agentView) describe(endpoint catalog.Endpoint) schemas.Endpoint {
	running, found := v.present[endpoint.Ref]
	switch {
	case v.err != nil:
		running = compute.Endpoint{State: schemas.EndpointFailed, Notice: fmt.Sprintf("compute agent %d does not answer: %v", endpoint.Compute, v.err)}
	case !found:
		running = compute.Endpoint{State: schemas.EndpointStarting}
	}
	return describe(endpoint, running)
}

func list(ctx context.Context, agent *compute.Client) (map[schemas.TimelineRef]compute.Endpoint, error) {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	endpoints, err := agent.List(ctx)
	present := make(map[schemas.TimelineRef]compute.Endpoint, len(endpoints))
	for _, endpoint := range endpoints {
		present[endpoint.Timeline] = endpoint
	}
	return present, err
}

func describe(endpoint catalog.Endpoint, running compute.Endpoint) schemas.Endpoint {
	described := schemas.Endpoint{
		Tenant: endpoint.Tenant, Branch: endpoint.Branch, Node: endpoint.Compute,
		State: running.State, PID: running.PID, DataDir: running.DataDir, Notice: running.Notice, OnDemand: endpoint.OnDemand,
	}
	// PostgreSQL's own port is on loopback, which is of use only if the whole agent is there.
	gatewayHost, _, _ := net.SplitHostPort(endpoint.Gateway)
	switch {
	case running.State != schemas.EndpointRunning:
	case endpoint.Gateway != "" && (endpoint.OnDemand || gatewayHost != running.Host):
		described.URL = stableURL(endpoint)
	default:
		described.URL = connectionURL(endpoint, net.JoinHostPort(running.Host, strconv.Itoa(running.Port))).String()
	}
	return described
}

func connectionURL(endpoint catalog.Endpoint, host string) *url.URL {
	return &url.URL{Scheme: "postgresql", User: url.UserPassword(endpoint.Superuser, string(endpoint.Password)), Host: host, Path: "/" + endpoint.Database}
}
