package endpoints

import (
	"context"
	"errors"
	"time"

	"github.com/pgvarve/varve/schemas"
	compute "github.com/pgvarve/varve/services/compute/client"
)

// kickTimeout is how long Converge stays with a start, which goes on without it.
const kickTimeout = 2 * time.Second

// Converge makes an agent's endpoints those that the catalog wants, as far as ctx
// allows. It leaves one that has failed alone: it may have been deposed by a rival.
// It also puts to sleep those that were woken, and have been idle for long enough.
func (m *Manager) Converge(ctx context.Context, id schemas.NodeID) error {
	agent, err := m.agent(ctx, id)
	if err != nil {
		return err
	}
	wanted, err := m.catalog.Endpoints(ctx, id)
	if err != nil {
		return err
	}
	present, err := list(ctx, agent)
	if err != nil {
		return err
	}
	var missing []schemas.TimelineRef
	var idle []compute.Endpoint
	var failures error
	for _, endpoint := range wanted {
		running, found := present[endpoint.Ref]
		delete(present, endpoint.Ref)
		if found && drowsy(endpoint, running) {
			idle = append(idle, running)
		} else if found {
			failures = errors.Join(failures, m.keepPort(ctx, endpoint, running))
		} else if endpoint.Ready {
			missing = append(missing, endpoint.Ref)
		}
	}
	for ref := range present {
		if _, err := m.stopUnwanted(ctx, agent, ref); err != nil && ctx.Err() == nil {
			failures = errors.Join(failures, err)
		}
	}
	for _, ref := range missing {
		kick, cancel := context.WithTimeout(ctx, kickTimeout)
		if _, _, err := m.launch(kick, agent, ref); err != nil && kick.Err() == nil && !errors.Is(err, errOvertaken) {
			failures = errors.Join(failures, err)
		}
		cancel()
	}
	for _, running := range idle {
		if ctx.Err() == nil {
			failures = errors.Join(failures, m.suspend(ctx, agent, running))
		}
	}
	return errors.Join(failures, ctx.Err())
}
