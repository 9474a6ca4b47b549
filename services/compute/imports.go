package compute

import (
	"context"
	"errors"
	"net/http"
	"path/filepath"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/compute/internal/endpoint"
	"github.com/pgvarve/varve/services/compute/internal/follow"
	"github.com/pgvarve/varve/services/rest"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

func (a *agent) newImports() *follow.Environment {
	return &follow.Environment{
		Dir: filepath.Join(a.config.Dir, initdbDir), Token: a.config.Token, Controller: a.controller,
		Pacing: a.env.Pacing, Find: a.installs.find, Elect: a.electFollower, ReadLog: a.readLog,
	}
}

func (a *agent) importRoutes(s *rest.Server) {
	const part = "/v1/imports/{tenant}/{timeline}/{part}"
	rest.Handle(s, "POST /v1/sources/check", func(r *http.Request, request client.SourceRequest) (client.Findings, error) {
		return a.imports.Check(r.Context(), request.Source)
	})
	rest.Handle(s, "POST /v1/sources/drop_slot", func(r *http.Request, request client.SourceRequest) (none rest.None, err error) {
		a.imports.Stop(request.Tenant)
		return none, a.imports.DropSlot(r.Context(), request.Source, request.Tenant)
	})
	rest.Handle(s, "GET /v1/imports", func(*http.Request, rest.None) ([]schemas.TenantID, error) { return a.imports.Tenants(), nil })
	rest.Handle(s, "DELETE /v1/imports/{tenant}", func(r *http.Request, _ rest.None) (none rest.None, err error) {
		tenant, err := schemas.ParseTenantID(r.PathValue("tenant"))
		if err == nil {
			a.imports.Stop(tenant)
		}
		return none, err
	})
	rest.Handle(s, "POST "+part, func(r *http.Request, _ rest.None) (none client.Job, err error) {
		ref, err := rest.TimelineOf(r)
		if err != nil {
			return none, err
		}
		return a.imports.Run(ref, client.Part(r.PathValue("part")))
	})
	s.Mux.HandleFunc("PUT "+part, a.upload)
}

func (a *agent) upload(w http.ResponseWriter, r *http.Request) {
	ref, err := rest.TimelineOf(r)
	if err == nil {
		abort := func() { _ = http.NewResponseController(w).SetReadDeadline(time.Now()) } // Else the read ends with its client.
		err = a.imports.Upload(r.Context(), ref, client.Part(r.PathValue("part")), r.Body, abort)
	}
	if err != nil {
		rest.WriteError(w, err)
	}
}

// followerHead reports false if the timeline has ceased to follow since the request was made.
func (a *agent) followerHead(ctx context.Context, request client.HeadRequest) (head schemas.LSN, follows bool, err error) {
	if !request.Follows {
		return 0, false, nil
	}
	head, err = a.imports.Head(ctx, request)
	return head, !errors.Is(err, follow.ErrNotFollowing), err
}

// electFollower starts from the newest route to be had, since a follower's own may be old.
func (a *agent) electFollower(ctx context.Context, ref schemas.TimelineRef, route schemas.SafekeeperRoute, onCommit func(schemas.LSN)) (endpoint.Proposer, error) {
	return a.elect(ctx, ref, a.newestRoute(ctx, ref, route), onCommit)
}

func (a *agent) newestRoute(ctx context.Context, ref schemas.TimelineRef, known schemas.SafekeeperRoute) schemas.SafekeeperRoute {
	ctx, cancel := context.WithTimeout(ctx, routeTimeout)
	defer cancel()
	if route, err := a.controller.SafekeeperRoute(ctx, ref); err == nil {
		return route
	}
	return known
}

var errRead = errors.New("all has been read")

func (a *agent) readLog(ctx context.Context, ref schemas.TimelineRef, route schemas.SafekeeperRoute, from, to schemas.LSN) (data []byte, err error) {
	config := safekeeper.FollowConfig{Timeline: ref, Route: a.newestRoute(ctx, ref, route), Token: a.config.Token, From: from}
	err = safekeeper.Follow(ctx, config, func(_ schemas.LSN, wal []byte) error {
		if data = append(data, wal...); len(data) >= int(to-from) {
			return errRead
		}
		return nil
	})
	if !errors.Is(err, errRead) {
		return nil, err
	}
	return data[:to-from], nil
}
