package pageserver

import (
	"encoding/json"
	"io"
	"net/http"
	"strconv"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/partition"
	"github.com/pgvarve/varve/services/rest"
)

const (
	partitionRoute = "/v1/tenants/{tenant}/partitions/{partition}"
	timelineRoute  = partitionRoute + "/timelines/{timeline}"
)

func (s *server) api() *rest.Server {
	api := rest.NewServer(schemas.RolePageserver, s.token)
	api.SetReady(s.ready)
	rest.Handle(api, "GET /v1/lag", s.showLag)
	rest.Handle(api, "GET /v1/warmth", s.warmths)
	rest.Handle(api, "GET "+partitionRoute, s.status)
	rest.Handle(api, "PUT "+partitionRoute+"/location", s.setLocation)
	rest.Handle(api, "POST "+partitionRoute+"/warm", s.warm)
	rest.Handle(api, "GET "+partitionRoute+"/heatmap", s.heatmap)
	rest.Handle(api, "POST "+partitionRoute+"/commit", s.commit)
	rest.Handle(api, "POST "+partitionRoute+"/compact", s.compact)
	rest.Handle(api, "PUT "+timelineRoute+"/import", s.importTimeline)
	rest.Handle(api, "PUT "+timelineRoute+"/consistent", s.markConsistent)
	rest.Handle(api, "PUT "+timelineRoute+"/branch", s.branch)
	rest.Handle(api, "PUT "+timelineRoute+"/replace", s.replace)
	rest.Handle(api, "PUT "+timelineRoute+"/lease", s.lease)
	rest.Handle(api, "PUT "+timelineRoute+"/safekeepers", s.setSafekeepers)
	rest.Handle(api, "POST "+timelineRoute+"/locate", s.locate)
	rest.Handle(api, "POST "+timelineRoute+"/usage", s.usage)
	rest.Handle(api, "GET "+timelineRoute+"/layers", s.layers)
	rest.Handle(api, "DELETE "+timelineRoute, s.deleteTimeline)
	api.Mux.HandleFunc("GET "+timelineRoute+"/snapshot", s.snapshot)
	s.childRoutes(api)
	return api
}

func (s *server) status(r *http.Request, _ rest.None) (client.Status, error) {
	ref, err := rest.PartitionOf(r)
	if err != nil {
		return client.Status{}, err
	}
	return s.partitions.Status(ref)
}

func (s *server) setLocation(r *http.Request, location schemas.Location) (rest.None, error) {
	if err := checkPath(r, location); err != nil {
		return rest.None{}, err
	}
	return rest.None{}, s.partitions.SetLocation(r.Context(), location)
}

func (s *server) warm(r *http.Request, manifest schemas.ManifestRef) (client.Warmth, error) {
	ref, err := rest.PartitionOf(r)
	if err != nil {
		return client.Warmth{}, err
	}
	return s.partitions.Warm(r.Context(), ref, manifest)
}

func (s *server) warmths(*http.Request, rest.None) ([]client.PartitionWarmth, error) {
	return s.partitions.Warmths(), nil
}

func (s *server) heatmap(r *http.Request, _ rest.None) (client.Heatmap, error) {
	ref, err := rest.PartitionOf(r)
	if err != nil {
		return client.Heatmap{}, err
	}
	a, err := s.partitions.ForReads(ref)
	if err != nil {
		return client.Heatmap{}, err
	}
	return a.Heatmap()
}

func (s *server) setSafekeepers(r *http.Request, route schemas.SafekeeperRoute) (rest.None, error) {
	a, t, err := s.timelineToRead(r)
	if err != nil {
		return rest.None{}, err
	}
	return rest.None{}, a.SetSafekeepers(t.ID, route)
}

func (s *server) commit(r *http.Request, _ rest.None) (schemas.ManifestRef, error) {
	a, err := s.attachmentOfQuery(r)
	if err != nil {
		return schemas.ManifestRef{}, err
	}
	return a.Commit(r.Context())
}

func (s *server) compact(r *http.Request, _ rest.None) (rest.None, error) {
	a, err := s.attachmentOfQuery(r)
	if err != nil {
		return rest.None{}, err
	}
	a.AwaitLeases(r.Context(), leaseWait)
	return rest.None{}, a.Compact(r.Context())
}

func (s *server) lease(r *http.Request, lease client.Lease) (client.LeaseGrant, error) {
	a, t, err := s.timelineToRead(r)
	if err != nil {
		return client.LeaseGrant{}, err
	}
	err = a.Lease(t.ID, lease.Holder, lease.LSN, lease.TTL)
	return client.LeaseGrant{Count: a.Share().Count}, err
}

func (s *server) importTimeline(r *http.Request, _ rest.None) (schemas.LogOrigin, error) {
	// A sender that is still writing would see a broken connection, not the reply.
	defer func() { _, _ = io.Copy(io.Discard, r.Body) }()
	var options client.ImportOptions
	if err := json.Unmarshal([]byte(r.URL.Query().Get("options")), &options); err != nil {
		return schemas.LogOrigin{}, schemas.Errorf(schemas.CodeInvalid, "the options of an import must be a JSON object: %w", err)
	}
	a, id, err := s.timelineOf(r, options.Ballot)
	if err != nil {
		return schemas.LogOrigin{}, err
	}
	return a.Import(r.Context(), id, options, r.Body)
}

func (s *server) branch(r *http.Request, options client.BranchOptions) (schemas.LogOrigin, error) {
	a, id, err := s.timelineOf(r, options.Ballot)
	if err != nil {
		return schemas.LogOrigin{}, err
	}
	return a.Branch(r.Context(), id, options)
}

func (s *server) replace(r *http.Request, options client.ReplaceOptions) (rest.None, error) {
	a, id, err := s.timelineOf(r, options.Ballot)
	if err != nil {
		return rest.None{}, err
	}
	return rest.None{}, a.Replace(r.Context(), id, options)
}

func (s *server) deleteTimeline(r *http.Request, _ rest.None) (rest.None, error) {
	ballot, err := ballotOf(r)
	if err != nil {
		return rest.None{}, err
	}
	a, id, err := s.timelineOf(r, ballot)
	if err != nil {
		return rest.None{}, err
	}
	return rest.None{}, a.DeleteTimeline(r.Context(), id)
}

func (s *server) attachment(r *http.Request, ballot schemas.Ballot) (*partition.Attachment, error) {
	ref, err := rest.PartitionOf(r)
	if err != nil {
		return nil, err
	}
	return s.partitions.ForWrites(ref, ballot)
}

func (s *server) attachmentOfQuery(r *http.Request) (*partition.Attachment, error) {
	ballot, err := ballotOf(r)
	if err != nil {
		return nil, err
	}
	return s.attachment(r, ballot)
}

func (s *server) timelineOf(r *http.Request, ballot schemas.Ballot) (*partition.Attachment, schemas.TimelineID, error) {
	ref, err := rest.TimelineOf(r)
	if err != nil {
		return nil, ref.Timeline, err
	}
	a, err := s.attachment(r, ballot)
	return a, ref.Timeline, err
}

func ballotOf(r *http.Request) (schemas.Ballot, error) {
	text := r.URL.Query().Get("ballot")
	ballot, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return 0, schemas.Errorf(schemas.CodeInvalid, "%q is not a ballot: add ?ballot=N, as `varve tenant show` gives it", text)
	}
	return schemas.Ballot(ballot), nil
}
