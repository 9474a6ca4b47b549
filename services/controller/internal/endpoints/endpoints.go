// Package endpoints makes compute agents run the endpoints that the catalog wants.
//
// The catalog changes first, and the agent follows. A start can take long and holds no
// lock, so a stop or a deletion may overtake it. It therefore looks at the catalog again
// when it is done, and stops what is no longer wanted. If the controller dies before
// that, Converge does the same.
package endpoints

import (
	"context"
	"fmt"
	"time"

	"github.com/pgvarve/varve/schemas"
	compute "github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	startTimeout = time.Hour // Without FUSE, a start copies the whole database.
	stopTimeout  = 2 * time.Minute
	listTimeout  = 5 * time.Second
)

// Manager starts, stops and describes endpoints.
type Manager struct {
	catalog *catalog.Catalog
	token   schemas.Secret
	turns   turns
}

// New returns a Manager that calls agents with token.
func New(c *catalog.Catalog, token schemas.Secret) *Manager {
	return &Manager{catalog: c, token: token, turns: turns{catalog: c}}
}

func (m *Manager) agent(ctx context.Context, id schemas.NodeID) (*compute.Client, error) {
	node, err := m.catalog.FindNode(ctx, schemas.RoleCompute, id)
	if err != nil {
		return nil, err
	}
	return compute.New(node.Node, m.token), nil
}

// Start returns once the timeline's endpoint admits clients. If it fails at the agent,
// the endpoint stays wanted, for another caller may be waiting on the same start.
func (m *Manager) Start(ctx context.Context, timeline catalog.Timeline) (schemas.Endpoint, error) {
	return m.start(ctx, timeline, func(ctx context.Context) error { return m.catalog.WantEndpoint(ctx, timeline.Ref) })
}

func (m *Manager) start(ctx context.Context, timeline catalog.Timeline, want func(context.Context) error) (schemas.Endpoint, error) {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	agent, err := m.agent(ctx, timeline.Compute)
	if err != nil {
		return schemas.Endpoint{}, err
	}
	err = m.turns.take(ctx, timeline.Ref, func() error { return want(ctx) })
	if err != nil {
		return schemas.Endpoint{}, err
	}
	endpoint, running, err := m.launch(ctx, agent, timeline.Ref)
	if err != nil {
		return schemas.Endpoint{}, fmt.Errorf("cannot start the endpoint of branch %s on compute agent %d: %w", timeline.Name, timeline.Compute, err)
	}
	return describe(endpoint, running), nil
}

var errOvertaken = schemas.Errorf(schemas.CodeConflict, "it was stopped, or its branch deleted, while it started: see `varve op list`")

func (m *Manager) launch(ctx context.Context, agent *compute.Client, ref schemas.TimelineRef) (endpoint catalog.Endpoint, running compute.Endpoint, err error) {
	endpoint, wanted, err := m.catalog.Endpoint(ctx, ref)
	if err != nil {
		return endpoint, running, err
	}
	if !wanted {
		return endpoint, running, errOvertaken
	}
	spec, err := m.catalog.EndpointSpec(ctx, endpoint)
	if err != nil {
		return endpoint, running, err
	}
	running, startErr := agent.Start(ctx, spec)
	switch stopped, err := m.stopUnwanted(ctx, agent, ref); {
	case stopped:
		return endpoint, running, errOvertaken
	case startErr != nil:
		return endpoint, running, startErr
	case err != nil:
		return endpoint, running, err
	}
	return endpoint, running, m.keepPort(ctx, endpoint, running)
}

func (m *Manager) keepPort(ctx context.Context, endpoint catalog.Endpoint, running compute.Endpoint) error {
	if running.State != schemas.EndpointRunning || running.Port == endpoint.Port {
		return nil
	}
	return m.catalog.RecordPort(ctx, endpoint.Ref, running.Port)
}

// Stop returns once the timeline has no endpoint.
func (m *Manager) Stop(ctx context.Context, timeline catalog.Timeline) error {
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	agent, err := m.agent(ctx, timeline.Compute)
	if err != nil {
		return err
	}
	return m.turns.take(ctx, timeline.Ref, func() error {
		if err := m.catalog.DropEndpoint(ctx, timeline.Ref); err != nil {
			return err
		}
		if err := agent.Stop(ctx, timeline.Ref); err != nil {
			return fmt.Errorf("compute agent %d has yet to stop the endpoint of branch %s, and the controller keeps asking: %w", timeline.Compute, timeline.Name, err)
		}
		return nil
	})
}

// stopUnwanted stops an endpoint unless the catalog wants it.
func (m *Manager) stopUnwanted(ctx context.Context, agent *compute.Client, ref schemas.TimelineRef) (stopped bool, err error) {
	err = m.turns.take(ctx, ref, func() error {
		if _, wanted, err := m.catalog.Endpoint(ctx, ref); err != nil || wanted {
			return err
		}
		stopped = true
		return agent.Stop(ctx, ref)
	})
	return stopped, err
}

// Assignment returns the endpoints that an agent should start when it has started itself.
func (m *Manager) Assignment(ctx context.Context, agent schemas.NodeID) ([]schemas.EndpointSpec, error) {
	wanted, err := m.catalog.Endpoints(ctx, agent)
	if err != nil {
		return nil, err
	}
	var specs []schemas.EndpointSpec
	for _, endpoint := range wanted {
		if !endpoint.Ready {
			continue // If its deletion is undone, Converge starts it.
		}
		switch spec, err := m.catalog.EndpointSpec(ctx, endpoint); {
		case err == nil:
			specs = append(specs, spec)
		case schemas.CodeOf(err) != schemas.CodeNotFound:
			return nil, err
		}
	}
	return specs, nil
}
