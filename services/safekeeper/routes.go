package safekeeper

import (
	"math"
	"net/http"
	"strconv"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

const (
	timelineRoute = "/v1/tenants/{tenant}/timelines/{timeline}"
	// maxTerm leaves room for every election to come, and fits the catalog's bigint.
	maxTerm = math.MaxInt64 / 2
)

func (s *server) routes() *rest.Server {
	api := rest.NewServer(schemas.RoleSafekeeper, s.config.Token)
	api.SetReady(s.ready)
	rest.Handle(api, "GET /v1/timelines", s.listTimelines)
	rest.Handle(api, "PUT /v1/horizons", s.setHorizons)
	rest.Handle(api, "GET "+timelineRoute, onTimeline(s, s.timelineStatus))
	rest.Handle(api, "GET "+timelineRoute+"/tombstone", onTimeline(s, s.tombstone))
	rest.Handle(api, "PUT "+timelineRoute, onTimeline(s, s.createTimeline))
	rest.Handle(api, "DELETE "+timelineRoute, onTimeline(s, s.deleteTimeline))
	rest.Handle(api, "PUT "+timelineRoute+"/exclude", onTimeline(s, s.exclude))
	rest.Handle(api, "PUT "+timelineRoute+"/configuration", onTimeline(s, s.configure))
	rest.Handle(api, "POST "+timelineRoute+"/bump_term", onTimeline(s, s.bumpTerm))
	rest.Handle(api, "POST "+timelineRoute+"/pull_timeline", onTimeline(s, s.pullTimeline))
	return api
}

func onTimeline[In, Out any](s *server, handle func(*http.Request, schemas.TimelineRef, In) (Out, error)) func(*http.Request, In) (Out, error) {
	return func(r *http.Request, in In) (out Out, err error) {
		ref, err := rest.TimelineOf(r)
		if err == nil {
			out, err = handle(r, ref, in)
		}
		return out, s.checked(err)
	}
}

func (s *server) ready() error {
	if !s.registered.Load() {
		return schemas.Errorf(schemas.CodeUnavailable, "safekeeper %d has not registered yet: check that the controller runs", s.config.ID)
	}
	return s.storeHealth()
}

// checkAccepted keeps a new folder empty until the controller has seen it. It may stand
// in for a lost one, and a timeline on it would vote a second time.
func (s *server) checkAccepted() error {
	if !s.accepted.Load() {
		return schemas.Errorf(schemas.CodeUnavailable, "safekeeper %d has a new folder, which the controller has not accepted yet: check that the controller runs", s.config.ID)
	}
	return nil
}

func (s *server) timelineStatus(_ *http.Request, ref schemas.TimelineRef, _ rest.None) (client.Status, error) {
	return s.timelines.apply(ref, nil)
}

func (s *server) tombstone(_ *http.Request, ref schemas.TimelineRef, _ rest.None) (client.Tombstone, error) {
	stone, err := s.timelines.store.Tombstone(ref)
	return client.Tombstone(stone), err
}

func (s *server) createTimeline(_ *http.Request, ref schemas.TimelineRef, in client.Creation) (rest.None, error) {
	if err := s.checkAccepted(); err != nil {
		return rest.None{}, err
	}
	return rest.None{}, s.timelines.create(ref, in.Origin, in.Configuration)
}

func (s *server) deleteTimeline(r *http.Request, ref schemas.TimelineRef, _ rest.None) (rest.None, error) {
	text := r.URL.Query().Get("generation")
	number, err := strconv.ParseUint(text, 10, 32)
	if err != nil || number == 0 {
		return rest.None{}, schemas.Errorf(schemas.CodeInvalid, "%q is not a generation: add ?generation=N, as `varve branch show` gives it", text)
	}
	generation := schemas.Generation(number)
	return rest.None{}, s.timelines.delete(ref, walstore.Tombstone{Generation: generation, Whole: true}, func(held schemas.Generation) error {
		if held > generation {
			return schemas.Errorf(schemas.CodeStale, "timeline %s is at generation %d, not %d: read its configuration again", ref, held, generation)
		}
		return nil
	})
}

func (s *server) exclude(_ *http.Request, ref schemas.TimelineRef, conf schemas.Configuration) (rest.None, error) {
	return rest.None{}, s.timelines.delete(ref, walstore.Tombstone{Generation: conf.Generation}, func(held schemas.Generation) error {
		return consensus.CheckExclusion(s.config.ID, held, conf)
	})
}

func (s *server) configure(_ *http.Request, ref schemas.TimelineRef, conf schemas.Configuration) (client.Status, error) {
	if err := consensus.CheckConfiguration(conf); err != nil {
		return client.Status{}, err
	}
	return s.timelines.apply(ref, func(a *consensus.Acceptor) error { return a.Reconfigure(conf) })
}

func (s *server) bumpTerm(_ *http.Request, ref schemas.TimelineRef, in client.TermBump) (client.Status, error) {
	if in.Term > maxTerm {
		return client.Status{}, schemas.Errorf(schemas.CodeInvalid, "term %d would leave no room for elections: give the highest that the old set reports", in.Term)
	}
	return s.timelines.apply(ref, func(a *consensus.Acceptor) error { return a.RaiseTerm(in.Term) })
}

func (s *server) pullTimeline(r *http.Request, ref schemas.TimelineRef, in client.Pull) (client.Status, error) {
	err := s.checkAccepted()
	if err == nil {
		err = s.pull(r.Context(), ref, in)
	}
	if err != nil {
		return client.Status{}, err
	}
	return s.configure(r, ref, in.Configuration)
}
