package compute

import (
	"context"
	"sync"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/endpoint"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// maxRoutes bounds the routes that are kept for tenants with no endpoint. One that is
// forgotten costs a failed read and a question to the controller, at worst.
const maxRoutes = 1 << 16

// routes keeps the newest route of each tenant, and one router that its endpoints share.
type routes struct {
	token  schemas.Secret
	ask    func(context.Context, schemas.TenantID) (schemas.TenantRoute, error)
	askOne func(context.Context, schemas.PartitionRef) (schemas.TenantRoute, error) // Nil leaves it to ask.

	mu      sync.Mutex
	tenants map[schemas.TenantID]*tenantRoute
}

type tenantRoute struct {
	route  schemas.TenantRoute // Replaced, never changed in place.
	router *pageserver.Router  // Set while users > 0.
	users  int
}

func newRoutes(token schemas.Secret, ask func(context.Context, schemas.TenantID) (schemas.TenantRoute, error)) *routes {
	return &routes{token: token, ask: ask, tenants: map[schemas.TenantID]*tenantRoute{}}
}

// set takes each partition's entry unless a higher ballot is known, and returns the result.
func (r *routes) set(route schemas.TenantRoute) schemas.TenantRoute {
	r.mu.Lock()
	defer r.mu.Unlock()
	t := r.tenant(route.Tenant)
	t.route = t.route.Merge(route)
	if t.router != nil {
		t.router.Update(t.route)
	}
	return t.route
}

// take is set for the controller's answer.
func (r *routes) take(route schemas.TenantRoute, err error) (schemas.TenantRoute, error) {
	if err != nil {
		return route, err
	}
	return r.set(route), nil
}

func (r *routes) tenant(id schemas.TenantID) *tenantRoute {
	if t := r.tenants[id]; t != nil {
		return t
	}
	for other, t := range r.tenants {
		if len(r.tenants) < maxRoutes {
			break
		}
		if t.users == 0 {
			delete(r.tenants, other)
		}
	}
	t := &tenantRoute{route: schemas.TenantRoute{Tenant: id}}
	r.tenants[id] = t
	return t
}

// open returns a share in the tenant's router.
func (r *routes) open(id schemas.TenantID) endpoint.Pages {
	r.mu.Lock()
	defer r.mu.Unlock()
	t := r.tenant(id)
	if t.users++; t.router == nil {
		t.router = pageserver.NewRouter(t.route, r.token, func(ctx context.Context) (schemas.TenantRoute, error) { return r.take(r.ask(ctx, id)) })
		if r.askOne != nil {
			t.router.RefreshOneWith(func(ctx context.Context, index schemas.PartitionIndex) (schemas.TenantRoute, error) {
				return r.take(r.askOne(ctx, schemas.PartitionRef{Tenant: id, Index: index}))
			})
		}
	}
	return &routerShare{Router: t.router, routes: r, tenant: t}
}

type routerShare struct {
	*pageserver.Router
	routes *routes
	tenant *tenantRoute
}

// Close closes the router if no other share is left.
func (s *routerShare) Close() {
	s.routes.mu.Lock()
	s.tenant.users--
	last := s.tenant.users == 0
	if last {
		s.tenant.router = nil
	}
	s.routes.mu.Unlock()
	if last {
		s.Router.Close() // Outside the lock, which a refresh in flight may need.
	}
}
