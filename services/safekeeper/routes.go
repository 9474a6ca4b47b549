package safekeeper

import (
	"net/http"
	"strconv"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/safekeeper/client"
)

const timelineRoute = "/v1/tenants/{tenant}/timelines/{timeline}"

func (s *server) routes() *rest.Server {
	api := rest.NewServer(schemas.RoleSafekeeper, s.config.Token)
	api.SetReady(s.ready)
	rest.Handle(api, "PUT "+timelineRoute, s.createTimeline)
	rest.Handle(api, "DELETE "+timelineRoute, s.deleteTimeline)
	rest.Handle(api, "GET "+timelineRoute, s.timelineStatus)
	return api
}

func (s *server) ready() error {
	if !s.registered.Load() {
		return schemas.Errorf(schemas.CodeUnavailable, "safekeeper %d has not registered yet: check that the controller runs", s.config.ID)
	}
	return nil
}

func (s *server) createTimeline(r *http.Request, in client.Creation) (rest.None, error) {
	ref, err := rest.TimelineOf(r)
	if err != nil {
		return rest.None{}, err
	}
	return rest.None{}, s.checked(s.timelines.create(ref, in.Origin, in.Configuration))
}

func (s *server) deleteTimeline(r *http.Request, _ rest.None) (rest.None, error) {
	ref, err := rest.TimelineOf(r)
	if err != nil {
		return rest.None{}, err
	}
	text := r.URL.Query().Get("generation")
	generation, err := strconv.ParseUint(text, 10, 32)
	if err != nil || generation == 0 {
		return rest.None{}, schemas.Errorf(schemas.CodeInvalid, "%q is not a generation: add ?generation=N, as `varve branch show` gives it", text)
	}
	return rest.None{}, s.checked(s.timelines.delete(ref, schemas.Generation(generation)))
}

func (s *server) timelineStatus(r *http.Request, _ rest.None) (client.Status, error) {
	ref, err := rest.TimelineOf(r)
	if err != nil {
		return client.Status{}, err
	}
	t, err := s.timelines.get(ref)
	if err != nil {
		return client.Status{}, s.checked(err)
	}
	return t.status(), nil
}
