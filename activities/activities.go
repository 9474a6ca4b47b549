// Package activities holds the steps of Varve's workflows.
//
// A step is given only the id of its claim, and reads the rest from the catalog as it
// stands. So no secret enters a history, every step can run again, and one that runs
// late either is refused or tells a node what is true by then.
package activities

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/objectstore"
)

const (
	// fanOut bounds the calls that one step makes at a time.
	fanOut = 8
	// courtesyTimeout bounds a call that a step can do without.
	courtesyTimeout = 10 * time.Second
	// livenessInterval is how often a call in flight checks that its node is not offline.
	livenessInterval = 500 * time.Millisecond
)

// Steps is what the activities share. Each exported method is one of them.
type Steps struct {
	catalog    *catalog.Catalog
	token      schemas.Secret
	objects    objectstore.Store
	revocation Revocation
	restarter  Restarter
}

// Option gives Steps what only some of them need.
type Option func(*Steps)

// WithStore gives the steps the object store.
func WithStore(store objectstore.Store) Option { return func(s *Steps) { s.objects = store } }

func (s *Steps) store() (objectstore.Store, error) {
	if s.objects == nil {
		return nil, schemas.Errorf(schemas.CodeConflict, "this worker has no object store: start it with --store")
	}
	return s.objects, nil
}

// New returns steps that use the catalog, and call nodes with token.
func New(c *catalog.Catalog, token schemas.Secret, options ...Option) *Steps {
	s := &Steps{catalog: c, token: token}
	for _, option := range options {
		option(s)
	}
	return s
}

// claimIn returns a claim, unless it has left the phases to which a step belongs.
func (s *Steps) claimIn(ctx context.Context, id catalog.ClaimID, phases ...catalog.Phase) (catalog.Claim, error) {
	claim, err := s.catalog.Claim(ctx, id)
	if err != nil {
		return claim, err
	}
	return claim, claim.Expect(phases...)
}

// nodeCall is a request to one node.
type nodeCall func(context.Context, schemas.Node) error

// call makes a request to a node, and names the node if it cannot be reached.
func (s *Steps) call(ctx context.Context, role schemas.Role, id schemas.NodeID, request nodeCall) error {
	node, err := s.catalog.FindNode(ctx, role, id)
	if err != nil {
		return err
	}
	return blame(role, id, request(ctx, node.Node))
}

func blame(role schemas.Role, id schemas.NodeID, err error) error {
	if schemas.Retryable(err) {
		return fmt.Errorf("%s %d: %w", role, id, err)
	}
	return err
}

var errOffline = errors.New("it is offline")

// callIfActive is call, but fails with errOffline if the node is offline or becomes so.
// A paused node would otherwise hold the request for as long as it is paused.
func (s *Steps) callIfActive(ctx context.Context, role schemas.Role, id schemas.NodeID, request nodeCall) error {
	offline := schemas.Errorf(schemas.CodeUnavailable, "%s %d: %w; start it, or see `varve status`", role, id, errOffline)
	node, err := s.catalog.FindNode(ctx, role, id)
	if err != nil {
		return err
	}
	if node.Availability != schemas.Active {
		return offline
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for sleep(ctx, livenessInterval) == nil {
			if now, err := s.catalog.FindNode(ctx, role, id); err == nil && now.Availability != schemas.Active {
				cancel(offline)
			}
		}
	}()
	if err = request(ctx, node.Node); err != nil && errors.Is(context.Cause(ctx), errOffline) {
		return offline
	}
	return blame(role, id, err)
}

// unlessOffline is call for a step that goes on without an offline node.
func (s *Steps) unlessOffline(ctx context.Context, role schemas.Role, id schemas.NodeID, request nodeCall) error {
	if err := s.callIfActive(ctx, role, id, request); !errors.Is(err, errOffline) {
		return err
	}
	return nil
}

// try makes one brief attempt at a request that a step can do without.
func (s *Steps) try(ctx context.Context, role schemas.Role, id schemas.NodeID, request nodeCall) error {
	ctx, cancel := context.WithTimeout(ctx, courtesyTimeout)
	defer cancel()
	return s.callIfActive(ctx, role, id, request)
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}
