package client

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
)

const (
	refreshTimeout = 2 * time.Second
	refreshPause   = 100 * time.Millisecond // The least time between two refreshes.
)

var (
	errMoved  = schemas.Errorf(schemas.CodeUnavailable, "the partition has moved")
	errClosed = schemas.Errorf(schemas.CodeConflict, "the router is closed")
)

// Router sends an endpoint's reads to wherever each partition of its tenant is
// attached. It is safe for concurrent use.
type Router struct {
	tenant  schemas.TenantID
	token   schemas.Secret
	refresh func(context.Context) (schemas.TenantRoute, error)
	life    context.Context
	end     context.CancelCauseFunc
	tasks   sync.WaitGroup

	mu         sync.Mutex
	links      []*link       // By partition.
	refreshing chan struct{} // Closed when the refresh under way ends; nil if there is none.
	refreshed  time.Time
}

// link is the way to one partition, for as long as it stays on one node.
type link struct {
	route   schemas.PartitionRoute // Its ballot is guarded by Router.mu.
	life    context.Context
	end     context.CancelCauseFunc
	dialing chan struct{} // A lock on conn, whose wait can be cancelled.
	conn    *conn
}

// NewRouter returns a Router that starts from route. When reads fail or stall it
// calls refresh, which may be nil, for a newer route. Reads do not depend on it.
func NewRouter(route schemas.TenantRoute, token schemas.Secret, refresh func(ctx context.Context) (schemas.TenantRoute, error)) *Router {
	r := &Router{tenant: route.Tenant, token: token, refresh: refresh}
	r.life, r.end = context.WithCancelCause(context.Background())
	r.Update(route)
	return r
}

// Update takes each partition's entry unless it knows a higher ballot. Calls in
// flight move over to the new node.
func (r *Router) Update(route schemas.TenantRoute) {
	if route.Tenant != r.tenant {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, next := range route.Partitions {
		switch {
		case i == len(r.links):
			r.links = append(r.links, r.newLink(next))
		case next.Ballot < r.links[i].route.Ballot:
		case next.Node == r.links[i].route.Node:
			r.links[i].route.Ballot = next.Ballot
		default: // With an equal ballot, the node has come back at another address.
			r.links[i].end(errMoved)
			r.links[i] = r.newLink(next)
		}
	}
}

// Close ends all calls and connections.
func (r *Router) Close() {
	r.mu.Lock()
	r.end(errClosed)
	r.mu.Unlock()
	r.tasks.Wait()
}

func (r *Router) newLink(route schemas.PartitionRoute) *link {
	l := &link{route: route, dialing: make(chan struct{}, 1)}
	l.life, l.end = context.WithCancelCause(r.life)
	return l
}

func (r *Router) linkFor(hash schemas.PartitionHash) (*link, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.life.Err() != nil {
		return nil, errClosed
	}
	if len(r.links) == 0 {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "tenant %s is attached to no pageserver: see `varve pageserver list`", r.tenant)
	}
	return r.links[hash.Partition(schemas.PartitionCount(len(r.links)))], nil
}

func (r *Router) connect(ctx context.Context, l *link) (*conn, error) {
	select {
	case l.dialing <- struct{}{}:
		defer func() { <-l.dialing }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	if l.conn != nil && !l.conn.failed() {
		return l.conn, nil
	}
	greeted, err := wire.Dial(ctx, l.route.Node.Data, protocol.GetPage, r.token)
	if err != nil {
		return nil, err
	}
	c := newConn(greeted)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.life.Err() != nil {
		c.fail(errClosed)
		return nil, errClosed
	}
	l.conn = c
	r.tasks.Go(func() {
		defer context.AfterFunc(l.life, func() { c.fail(context.Cause(l.life)) })()
		c.receive()
	})
	return c, nil
}

// startRefresh asks for a newer route in the background, so that a controller that
// is down holds up no read. The channel is closed when that has ended.
func (r *Router) startRefresh() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.refreshing != nil {
		return r.refreshing
	}
	done := make(chan struct{})
	if r.refresh == nil || r.life.Err() != nil {
		close(done)
		return done
	}
	r.refreshing = done
	pause := refreshPause - time.Since(r.refreshed)
	r.tasks.Go(func() {
		defer close(done)
		r.refreshAfter(pause)
		r.mu.Lock()
		defer r.mu.Unlock()
		r.refreshing, r.refreshed = nil, time.Now()
	})
	return done
}

func (r *Router) refreshAfter(pause time.Duration) {
	select {
	case <-time.After(pause):
	case <-r.life.Done():
		return
	}
	ctx, cancel := context.WithTimeout(r.life, refreshTimeout)
	defer cancel()
	route, err := r.refresh(ctx)
	if err != nil {
		slog.Debug("cannot refresh a route", "tenant", r.tenant, "error", err)
		return
	}
	r.Update(route)
}
