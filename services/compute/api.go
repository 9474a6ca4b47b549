package compute

import (
	"context"
	"math"
	"net/http"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/compute/internal/endpoint"
	"github.com/pgvarve/varve/services/rest"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

func (a *agent) server() *rest.Server {
	s := rest.NewServer(schemas.RoleCompute, a.config.Token)
	s.SetReady(a.ready)
	rest.Handle(s, "GET /v1/versions", a.versions)
	rest.Handle(s, "POST /v1/initdb", a.initdb)
	rest.Handle(s, "POST /v1/endpoints", a.start)
	rest.Handle(s, "DELETE /v1/endpoints/{tenant}/{timeline}", a.stop)
	rest.Handle(s, "PUT /v1/endpoints/{tenant}/{timeline}/safekeepers", a.putSafekeepers)
	rest.Handle(s, "POST /v1/suspend", a.suspend)
	rest.Handle(s, "GET /v1/endpoints", a.list)
	rest.Handle(s, "PUT /v1/routes", a.setRoute)
	rest.Handle(s, "POST /v1/head", a.head)
	a.importRoutes(s)
	return s
}

func (a *agent) versions(*http.Request, rest.None) ([]schemas.PGVersion, error) {
	return a.installs.versions(), nil
}

func (a *agent) start(r *http.Request, spec schemas.EndpointSpec) (status client.Endpoint, err error) {
	if err := a.accept(spec); err != nil {
		return status, err
	}
	err = a.with(spec.Timeline, func(s *endpoint.Supervisor) error {
		if err := a.launch(r.Context(), s, spec); err != nil {
			return err
		}
		status, err = s.Await(r.Context())
		a.doors.Touch(spec.Timeline) // The time of the start is not idle time.
		return err
	})
	return status, err
}

// accept checks a spec, and takes its route.
func (a *agent) accept(spec schemas.EndpointSpec) error {
	switch {
	case spec.Superuser == "" || strings.ContainsRune(spec.Superuser, 0):
		return schemas.Errorf(schemas.CodeInvalid, "%q cannot be an endpoint's superuser: name the one that its tenant was made with", spec.Superuser)
	case spec.Port < 0 || spec.Port > math.MaxUint16:
		return schemas.Errorf(schemas.CodeInvalid, "%d is not a port: give one up to 65535, or 0 for any", spec.Port)
	}
	if err := safekeeper.CheckProposerRoute(spec.Timeline, spec.Safekeepers); err != nil {
		return err
	}
	if err := checkRoute(spec.Pageservers, spec.Timeline.Tenant); err != nil {
		return err
	}
	if _, err := a.installs.find(spec.PGVersion); err != nil {
		return err
	}
	a.routes.set(spec.Pageservers)
	return nil
}

func (a *agent) stop(r *http.Request, _ rest.None) (rest.None, error) {
	ref, err := rest.TimelineOf(r)
	if err != nil {
		return rest.None{}, err
	}
	a.noteStop(ref)
	a.doors.Shut(ref)
	// A stop takes a bounded time, and the timeline is forgotten only at its end.
	return rest.None{}, a.with(ref, func(s *endpoint.Supervisor) error { return s.Stop(context.WithoutCancel(r.Context())) })
}

func (a *agent) putSafekeepers(r *http.Request, route schemas.SafekeeperRoute) (rest.None, error) {
	ref, err := rest.TimelineOf(r)
	if err != nil {
		return rest.None{}, err
	}
	return rest.None{}, a.setSafekeepers(ref, route)
}

func (a *agent) list(*http.Request, rest.None) ([]client.Endpoint, error) {
	return a.endpoints(), nil
}

func (a *agent) setRoute(_ *http.Request, route schemas.TenantRoute) (rest.None, error) {
	err := checkRoute(route, route.Tenant)
	if err == nil {
		a.routes.set(route)
	}
	return rest.None{}, err
}

func (a *agent) head(r *http.Request, request client.HeadRequest) (head schemas.LSN, err error) {
	if err := a.setSafekeepers(request.Timeline, request.Safekeepers); err != nil {
		return 0, err
	}
	if head, follows, err := a.followerHead(r.Context(), request); follows {
		return head, err
	}
	err = a.with(request.Timeline, func(s *endpoint.Supervisor) error {
		head, err = s.Head(r.Context(), request.Safekeepers, request.Want)
		return err
	})
	return head, err
}

func checkRoute(route schemas.TenantRoute, tenant schemas.TenantID) error {
	count := len(route.Partitions)
	whole := route.Tenant == tenant && count > 0 && count&(count-1) == 0
	for i, partition := range route.Partitions {
		whole = whole && int(partition.Index) == i
	}
	if !whole {
		return schemas.Errorf(schemas.CodeInvalid, "the route does not fit tenant %s: list each of its partitions, in order", tenant)
	}
	return nil
}
