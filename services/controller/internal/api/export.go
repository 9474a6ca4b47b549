package api

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/export"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// locateTimeout bounds the search for a point, which may wait for ingest.
const locateTimeout = time.Minute

// exportRequest has the branch in its query, where a name with slashes is not ambiguous.
type exportRequest struct {
	TenantPath
	Branch string `query:"timeline" doc:"A branch's name or id; main if left out"`
	At     string `query:"at" doc:"An LSN, a time with its zone, or an age such as 10m; the branch's head if left out"`
}

func (a *API) exportRoutes(r router) {
	const path = tenantPath + "/export"
	register(r, "GET "+path, "export-branch", "Download a branch as a tar of a data directory that pg_ctl starts", http.StatusOK, a.exportBranch)
	r.api.OpenAPI().Paths[path].Get.Responses["200"].Content = map[string]*huma.MediaType{"application/x-tar": {}}
}

func (a *API) exportBranch(ctx context.Context, in *exportRequest) (*huma.StreamResponse, error) {
	tenant, timeline, err := a.findBranch(ctx, &BranchPath{TenantPath: in.TenantPath, Branch: cmp.Or(in.Branch, schemas.MainBranch)})
	if err != nil {
		return nil, err
	}
	findRoute := func(ctx context.Context) (schemas.TenantRoute, error) { return a.Catalog.Route(ctx, tenant.ID) }
	route, err := findRoute(ctx)
	if err != nil {
		return nil, err
	}
	at, err := a.exportPoint(ctx, timeline, route, in.At)
	if err != nil {
		return nil, err
	}
	pages := pageserver.NewRouter(route, a.Token, findRoute)
	go func() {
		defer pages.Close()
		pages.Hold(ctx, at.Timeline, func() schemas.LSN { return at.LSN })
	}()
	archive, err := export.Open(ctx, pages, at.Timeline, at.LSN)
	if err != nil {
		return nil, err
	}
	archive.Superuser = tenant.Superuser
	return &huma.StreamResponse{Body: func(response huma.Context) {
		defer archive.Close()
		response.SetHeader("Content-Type", "application/x-tar")
		if err := archive.Write(ctx, response.BodyWriter()); err != nil {
			slog.WarnContext(ctx, "an export broke off", "timeline", timeline.Ref.String(), "error", err)
			panic(http.ErrAbortHandler) // A clean end would pass for a whole export.
		}
	}}, nil
}

func (a *API) exportPoint(ctx context.Context, timeline catalog.Timeline, route schemas.TenantRoute, text string) (found pageserver.Position, err error) {
	var at schemas.Point
	if text != "" {
		if at, err = schemas.ParsePoint(text, time.Now(), nil); err != nil {
			return found, err
		}
	}
	if timeline.State != schemas.Ready {
		return found, schemas.Errorf(schemas.CodeConflict, "cannot export %s while it is %s: see `varve op list`", timeline.Name, timeline.State)
	}
	head, err := a.Endpoints.Head(ctx, timeline, at.LSN)
	if err != nil || text == "" {
		return pageserver.Position{Timeline: timeline.Ref.Timeline, LSN: head}, err
	}
	ctx, cancel := context.WithTimeout(ctx, locateTimeout)
	defer cancel()
	first, request := pageserver.New(route.Partitions[0].Node, a.Token), pageserver.LocateRequest{At: at, Head: head}
	if found, err = first.Locate(ctx, schemas.PartitionRef{Tenant: route.Tenant}, timeline.Ref.Timeline, request); err != nil {
		return found, fmt.Errorf("cannot export %s at %s: %w", timeline.Name, at, err)
	}
	return found, nil
}
