package api

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/export"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// exportRequest has the branch in its query, where a name with slashes is not ambiguous.
type exportRequest struct {
	TenantPath
	Branch string `query:"timeline" doc:"A branch's name or id; main if left out"`
	At     string `query:"at" doc:"An LSN; the branch's head if left out"`
}

func (a *API) exportRoutes(r router) {
	const path = tenantPath + "/export"
	register(r, "GET "+path, "export-branch", "Download a branch as a tar of a data directory that pg_ctl starts", http.StatusOK, a.exportBranch)
	r.api.OpenAPI().Paths[path].Get.Responses["200"].Content = map[string]*huma.MediaType{"application/x-tar": {}}
}

func (a *API) exportBranch(ctx context.Context, in *exportRequest) (*huma.StreamResponse, error) {
	tenant, timeline, err := a.findBranch(ctx, &branchRequest{TenantPath: in.TenantPath, Branch: cmp.Or(in.Branch, schemas.MainBranch)})
	if err != nil {
		return nil, err
	}
	at, err := a.exportPoint(ctx, timeline, in.At)
	if err != nil {
		return nil, err
	}
	findRoute := func(ctx context.Context) (schemas.TenantRoute, error) { return a.Catalog.Route(ctx, tenant.ID) }
	route, err := findRoute(ctx)
	if err != nil {
		return nil, err
	}
	pages := pageserver.NewRouter(route, a.Token, findRoute)
	context.AfterFunc(ctx, pages.Close)
	archive, err := export.Open(ctx, pages, timeline.Ref.Timeline, at)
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

func (a *API) exportPoint(ctx context.Context, timeline catalog.Timeline, text string) (schemas.LSN, error) {
	var at *schemas.LSN
	if text != "" {
		lsn, err := schemas.ParseLSN(text)
		if err != nil {
			return 0, err
		}
		at = &lsn
	}
	if timeline.State != schemas.Ready {
		return 0, schemas.Errorf(schemas.CodeConflict, "cannot export %s while it is %s: see `varve op list`", timeline.Name, timeline.State)
	}
	return timeline.Resolve("export", at, func(want schemas.LSN) (schemas.LSN, error) { return a.Endpoints.Head(ctx, timeline, want) })
}
