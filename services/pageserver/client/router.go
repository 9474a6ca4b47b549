package client

import (
	"context"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
)

var (
	errMoved  = schemas.Errorf(schemas.CodeUnavailable, "the partition has moved")
	errClosed = schemas.Errorf(schemas.CodeConflict, "the router is closed")
)

// Router sends an endpoint's reads to wherever each partition of its tenant is
// attached. It is safe for concurrent use.
type Router struct {
	tenant schemas.TenantID
	token  schemas.Secret
	askAll func(context.Context) (schemas.TenantRoute, error)
	askOne func(context.Context, schemas.PartitionIndex) (schemas.TenantRoute, error)
	life   context.Context
	end    context.CancelCauseFunc
	tasks  sync.WaitGroup

	mu         sync.Mutex
	route      schemas.TenantRoute
	links      map[schemas.PartitionIndex]*link // One for each partition that serves.
	refreshing *refresh                         // Nil if there is none.
	refreshed  time.Time
}

// link is the way to one partition, for as long as it stays on one node.
type link struct {
	route   schemas.PartitionRoute
	life    context.Context
	end     context.CancelCauseFunc
	dialing chan struct{} // A lock on conn, whose wait can be cancelled.
	conn    *conn
	// counts is what the partition, and its children on this node, have told. Router.mu guards it.
	counts map[schemas.PartitionIndex]schemas.PartitionCount
}

// NewRouter returns a Router that starts from route. When reads fail or stall it
// calls refresh, which may be nil, for a newer route. Reads do not depend on it.
func NewRouter(route schemas.TenantRoute, token schemas.Secret, refresh func(ctx context.Context) (schemas.TenantRoute, error)) *Router {
	r := &Router{tenant: route.Tenant, token: token, askAll: refresh}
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
	old := r.links
	r.route, r.links = r.route.Merge(route), map[schemas.PartitionIndex]*link{}
	for _, p := range r.route.Serving() {
		if l := old[p.Index]; l != nil && l.route.Node == p.Node {
			r.links[p.Index] = l
			delete(old, p.Index)
		} else {
			r.links[p.Index] = r.newLink(p)
		}
	}
	for _, l := range old {
		l.end(errMoved)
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
	l := &link{route: route, dialing: make(chan struct{}, 1), counts: map[schemas.PartitionIndex]schemas.PartitionCount{}}
	l.life, l.end = context.WithCancelCause(r.life)
	return l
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
	defer r.refreshWhileStalled()()
	ctx, cancel := context.WithTimeoutCause(ctx, attemptTimeout, errStalled)
	defer cancel()
	defer context.AfterFunc(l.life, cancel)()
	greeted, err := wire.Dial(ctx, l.route.Node.Data, protocol.GetPage, r.token)
	if err != nil {
		return nil, err
	}
	c := newConn(greeted, func() { r.startRefresh(everyPartition) })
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
