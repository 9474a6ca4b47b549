package activities

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	compute "github.com/pgvarve/varve/services/compute/client"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// pushTimeout bounds the push of a route. A node that misses one asks the controller.
const pushTimeout = 2 * time.Second

// courier makes the calls that a change can do without. It calls no node again that has
// once been out of reach, so that one which hangs costs a batch only one timeout.
type courier struct {
	steps  *Steps
	silent sync.Map
}

func (c *courier) send(ctx context.Context, role schemas.Role, id schemas.NodeID, timeout time.Duration, request nodeCall) error {
	key := [2]any{role, id}
	if _, silent := c.silent.Load(key); silent {
		return errOffline
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err := c.steps.callIfActive(ctx, role, id, request)
	if err != nil && ctx.Err() != nil {
		c.silent.Store(key, true)
	}
	if err != nil && !errors.Is(err, errOffline) {
		slog.WarnContext(ctx, "a node has missed news of a change of safekeepers", "role", role, "node", id, "error", err)
	}
	return err
}

func (c *courier) tellEndpoint(ctx context.Context, ch *change) {
	if ch.Agent == 0 {
		return // One that starts from now on is given this configuration, or a later one.
	}
	_ = c.send(ctx, schemas.RoleCompute, ch.Agent, pushTimeout, func(ctx context.Context, node schemas.Node) error {
		return compute.New(node, c.steps.token).SetSafekeepers(ctx, ch.Ref, ch.book.Route(ch.Configuration))
	})
}

// TellEndpoints gives the endpoints the addresses of both sets, before they need them.
func (s *Steps) TellEndpoints(ctx context.Context, id catalog.ClaimID) error {
	post := &courier{steps: s}
	return s.advance(ctx, id, catalog.StageJoint, catalog.StageAnnounced, func(ctx context.Context, c *change) error {
		post.tellEndpoint(ctx, c)
		return nil
	})
}

// Reroute gives the endpoints and the pageservers the set that the change has ended with.
func (s *Steps) Reroute(ctx context.Context, id catalog.ClaimID) error {
	post := &courier{steps: s}
	return s.advance(ctx, id, catalog.StageDelivered, catalog.StageRerouted, func(_ context.Context, c *change) error {
		post.tellEndpoint(ctx, c)
		partitions, err := s.catalog.Partitions(ctx, c.Ref.Tenant)
		for _, p := range partitions {
			_ = post.send(ctx, schemas.RolePageserver, p.Node, pushTimeout, func(ctx context.Context, node schemas.Node) error {
				return pageserver.New(node, s.token).SetSafekeepers(ctx, p.Ref, c.Ref.Timeline, c.book.Route(c.Configuration))
			})
		}
		return err
	})
}

// Tidy sees that each active member has the log, only then removes the copies of former
// members, and releases the timelines. What a node misses stays pending for the controller.
func (s *Steps) Tidy(ctx context.Context, id catalog.ClaimID) (catalog.Tally, error) {
	post := &courier{steps: s}
	err := s.advance(ctx, id, catalog.StageRerouted, catalog.StageTidied, func(_ context.Context, c *change) error {
		ops, err := s.catalog.SafekeeperOpsOf(ctx, c.Ref)
		if err != nil {
			return err
		}
		for _, op := range ops {
			if err := post.tidy(ctx, c, op); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return catalog.Tally{}, err
	}
	return s.catalog.Tally(ctx, id)
}

func (c *courier) tidy(ctx context.Context, ch *change, op catalog.SafekeeperOp) error {
	conf, token := ch.Configuration, c.steps.token
	err := c.send(ctx, schemas.RoleSafekeeper, op.Node, courtesyTimeout, func(ctx context.Context, node schemas.Node) (err error) {
		if op.Kind == catalog.OpExclude {
			return safekeeper.New(node, token).Exclude(ctx, ch.Ref, conf)
		}
		_, err = safekeeper.New(node, token).Configure(ctx, ch.Ref, conf)
		return err
	})
	if op.Kind == catalog.OpCreate && schemas.CodeOf(err) == schemas.CodeNotFound {
		pull, cancel := context.WithTimeout(ctx, changeTimeout)
		defer cancel()
		err = c.steps.callIfActive(pull, schemas.RoleSafekeeper, op.Node, func(ctx context.Context, node schemas.Node) error {
			_, err := safekeeper.New(node, token).PullTimeline(ctx, ch.Ref, safekeeper.Pull{Configuration: conf, Donors: ch.book.Route(conf).Nodes})
			return err
		})
		if err != nil && pull.Err() != nil {
			return schemas.Errorf(schemas.CodeUnavailable, "safekeeper %d is still copying the log", op.Node)
		}
	}
	if err != nil {
		return ctx.Err()
	}
	return c.steps.catalog.ConfirmSafekeeperOp(ctx, op)
}
