package api

import (
	"net/http"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const recoveryPath = prefix + "/recovery"

// guard refuses users' requests while the catalog does not describe the store. Reading
// tenants is refused too, for a list of none would be a lie. Nodes can still be listed.
func (a *API) guard(ctx huma.Context, next func(huma.Context)) {
	request, response := humago.Unwrap(ctx)
	path, reads := ctx.Operation().Path, request.Method == http.MethodGet
	exempt := strings.HasPrefix(path, recoveryPath) || strings.HasPrefix(path, operationsPath) || reads && !strings.HasPrefix(path, tenantsPath)
	if exempt || a.Migrated() != nil { // The route gives the latter's error.
		next(ctx)
		return
	}
	finding, err := a.Catalog.Finding(request.Context())
	if err == nil && (!reads || finding.State != schemas.CatalogUnchecked) {
		err = finding.Advice()
	}
	if err != nil {
		rest.WriteError(response, err)
		return
	}
	next(ctx)
}

// guardUpcall tells nodes nothing while the catalog does not describe the store, so they
// keep what they have, and ask again. Their addresses are recorded, for a recovery needs
// them, and the tenants that it has put back get their txns and routes.
func guardUpcall[In, Out any](a *API, r *http.Request, in In, handler func(*http.Request, In) (Out, error)) (none Out, err error) {
	finding, err := a.Catalog.Finding(r.Context())
	if err != nil {
		return none, err
	}
	registers, reads := r.PathValue("role") != "", r.Method == http.MethodGet
	later := schemas.Errorf(schemas.CodeUnavailable, "%w", finding.Advice())
	switch {
	case finding.State == schemas.CatalogSound:
		return handler(r, in)
	case registers:
		if _, err := handler(r, in); err != nil {
			return none, err
		}
		return none, schemas.Errorf(schemas.CodeUnavailable, "%s: %w", schemas.GuardedRegistration, later)
	case finding.State == schemas.CatalogRecovering, finding.State == schemas.CatalogUnchecked && reads:
		if out, err := handler(r, in); schemas.CodeOf(err) != schemas.CodeNotFound {
			return out, err
		}
	}
	return none, later
}
