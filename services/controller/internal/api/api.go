// Package api serves the controller's routes: for users under /control/v1, and for
// nodes under /upcall/v1.
package api

import (
	"context"
	"encoding/json"
	"net/http"
	"reflect"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/endpoints"
	"github.com/pgvarve/varve/services/controller/internal/operations"
	"github.com/pgvarve/varve/services/rest"
)

const prefix = "/control/v1"

// API is what the routes work with.
type API struct {
	Catalog   *catalog.Catalog
	Temporal  *operations.Temporal
	Endpoints *endpoints.Manager
	Token     schemas.Secret
	// Migrated fails until the catalog's schema is known to be this program's.
	Migrated func() error
}

// Mount adds the routes and /openapi.json to server, and returns their description.
func (a *API) Mount(server *rest.Server) (*huma.OpenAPI, error) {
	api := humago.New(server.Mux, config())
	api.UseMiddleware(assumeJSON, a.guard)
	stored := router{api: api, admit: a.Migrated}
	a.tenantRoutes(stored)
	a.splitRoutes(stored)
	a.branchRoutes(stored)
	a.historyRoutes(stored)
	a.endpointRoutes(stored)
	a.exportRoutes(stored)
	a.importRoutes(stored, server)
	a.nodeRoutes(stored)
	a.safekeeperRoutes(stored)
	a.upkeepRoutes(stored)
	a.recoveryRoutes(stored)
	a.operationRoutes(router{api: api, admit: func() error { return nil }})
	a.healthRoutes(router{api: api, admit: func() error { return nil }})
	a.upcallRoutes(server)
	allowSlashes(server)
	allowQuotedNode(api)

	document, err := json.Marshal(api.OpenAPI())
	server.Mux.HandleFunc("GET /openapi.json", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(document) // The caller may be gone.
	})
	return api.OpenAPI(), err
}

func config() huma.Config {
	return huma.Config{
		OpenAPI: &huma.OpenAPI{
			Info: &huma.Info{
				Title:       "Varve",
				Version:     "1",
				Description: "A route takes a name wherever it takes an id. One that starts an operation answers 202 with the operation's id.",
			},
			Components: &huma.Components{SecuritySchemes: map[string]*huma.SecurityScheme{
				"token": {Type: "http", Scheme: "bearer", Description: "What `varve token` prints"},
			}},
			Security: []map[string][]string{{"token": {}}},
		},
		Formats:                      huma.DefaultFormats,
		RejectUnknownQueryParameters: true,
	}
}

// assumeJSON lets `curl -d` work, which calls every body a form.
func assumeJSON(ctx huma.Context, next func(huma.Context)) {
	request, _ := humago.Unwrap(ctx)
	request.Header.Set("Content-Type", "application/json")
	next(ctx)
}

// allowQuotedNode lets a request name a node as "2". Replies always hold a number.
func allowQuotedNode(api huma.API) {
	node := &huma.Schema{Description: "A pageserver", AnyOf: []*huma.Schema{{Type: huma.TypeInteger}, {Type: huma.TypeString}}}
	node.PrecomputeMessages()
	api.OpenAPI().Components.Schemas.Schema(reflect.TypeFor[schemas.RelocateRequest](), false, "").Properties["to"] = node
}

// router registers routes that share a precondition.
type router struct {
	api   huma.API
	admit func() error
}

// reply is a response with a JSON body.
type reply[T any] struct{ Body T }

// serve routes pattern, "METHOD /path", to a handler that returns a body. A handler
// that returns schemas.Started, or a struct that embeds it, answers 202.
func serve[In, Out any](r router, pattern, id, summary string, handler func(context.Context, *In) (Out, error)) {
	status := http.StatusOK
	if startsOperation(reflect.TypeFor[Out]()) {
		status = http.StatusAccepted
	}
	register(r, pattern, id, summary, status, func(ctx context.Context, in *In) (*reply[Out], error) {
		out, err := handler(ctx, in)
		return &reply[Out]{Body: out}, err
	})
}

func startsOperation(out reflect.Type) bool {
	started := reflect.TypeFor[schemas.Started]()
	return out == started || out.Kind() == reflect.Struct && out.NumField() > 0 && out.Field(0).Anonymous && out.Field(0).Type == started
}

func register[In, Out any](r router, pattern, id, summary string, status int, handler func(context.Context, *In) (*Out, error)) {
	method, path, _ := strings.Cut(pattern, " ")
	operation := huma.Operation{OperationID: id, Method: method, Path: path, Summary: summary, DefaultStatus: status}
	huma.Register(r.api, operation, func(ctx context.Context, in *In) (out *Out, err error) {
		if err = r.admit(); err == nil {
			out, err = handler(ctx, in)
		}
		if err != nil {
			return nil, &problem{rest.ProblemOf(err)}
		}
		return out, nil
	})
}
