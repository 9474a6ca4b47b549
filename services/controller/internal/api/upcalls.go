package api

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// upcallRoutes are for nodes. They need the catalog, but not Temporal.
func (a *API) upcallRoutes(server *rest.Server) {
	upcall(a, server, "POST /upcall/v1/register/{role}", func(r *http.Request, node schemas.Registration) (schemas.Assignment, error) {
		return a.register(r.Context(), schemas.Role(r.PathValue("role")), node)
	})
	rest.Handle(server, "GET "+rest.KnownPath+"{role}/{node}", a.knows)
	upcall(a, server, "POST /upcall/v1/txn/begin", func(r *http.Request, in schemas.BeginTxn) (schemas.TxnGrant, error) {
		return a.Catalog.BeginTxn(r.Context(), in)
	})
	upcall(a, server, "POST /upcall/v1/txn/commit", func(r *http.Request, in schemas.CommitTxn) (schemas.CommitGrant, error) {
		return a.Catalog.CommitTxn(r.Context(), in)
	})
	upcall(a, server, "POST /upcall/v1/txn/acknowledge", func(r *http.Request, in schemas.AcknowledgeTxns) (none rest.None, err error) {
		return none, a.Catalog.AcknowledgeTxns(r.Context(), in)
	})
	upcall(a, server, "POST /upcall/v1/wake", a.wake)
	upcall(a, server, "GET /upcall/v1/route/{tenant}", func(r *http.Request, _ rest.None) (schemas.TenantRoute, error) {
		tenant, err := schemas.ParseTenantID(r.PathValue("tenant"))
		if err != nil {
			return schemas.TenantRoute{}, err
		}
		route, err := a.Catalog.Route(r.Context(), tenant)
		if only := r.URL.Query().Get("partition"); only != "" {
			route.Partitions = slices.DeleteFunc(route.Partitions, func(p schemas.PartitionRoute) bool { return fmt.Sprint(p.Index) != only })
		}
		return route, err
	})
	upcall(a, server, "GET /upcall/v1/route/{tenant}/{timeline}", func(r *http.Request, _ rest.None) (route schemas.SafekeeperRoute, err error) {
		ref, err := rest.TimelineOf(r)
		if err != nil {
			return route, err
		}
		timeline, err := a.Catalog.Timeline(r.Context(), ref)
		if err != nil {
			return route, err
		}
		return a.Catalog.SafekeeperRoute(r.Context(), timeline.Configuration)
	})
}

func upcall[In, Out any](a *API, server *rest.Server, pattern string, handler func(*http.Request, In) (Out, error)) {
	rest.Handle(server, pattern, func(r *http.Request, in In) (none Out, err error) {
		if err := a.Migrated(); err != nil {
			return none, err
		}
		return guardUpcall(a, r, in, handler)
	})
}

// knows answers CodeNotFound for a node that must register again. The guard lets it, since
// that is so just when the catalog has been lost.
func (a *API) knows(r *http.Request, _ rest.None) (none rest.None, err error) {
	id, err := schemas.ParseNodeID(r.PathValue("node"))
	if err == nil {
		_, err = a.Catalog.FindNode(r.Context(), schemas.Role(r.PathValue("role")), id)
	}
	return none, err
}

// register records the node before it reads the assignment, so a change in between is
// sent to the node's new address.
func (a *API) register(ctx context.Context, role schemas.Role, node schemas.Registration) (assignment schemas.Assignment, err error) {
	if err := checkNode(role, node.Node); err != nil {
		return assignment, err
	}
	if role == schemas.RoleSafekeeper {
		err = a.Catalog.RegisterSafekeeper(ctx, node)
	} else {
		err = a.Catalog.Register(ctx, role, node.Node)
	}
	if err != nil {
		return assignment, err
	}
	if a.Catalog.Admit(ctx) == nil { // Otherwise it asks again, twice a second.
		slog.InfoContext(ctx, "a node has registered", "role", role, "node", node.ID, "api", node.API)
	}
	switch role {
	case schemas.RolePageserver:
		assignment, err = a.pageserverAssignment(ctx, node.ID)
	case schemas.RoleCompute:
		assignment.Endpoints, err = a.Endpoints.Assignment(ctx, node.ID)
	}
	return assignment, err
}

// pageserverAssignment reads in an order that misses no tenant which is recovered meanwhile.
func (a *API) pageserverAssignment(ctx context.Context, node schemas.NodeID) (assignment schemas.Assignment, err error) {
	if assignment.Unrecovered, err = a.Catalog.UnrecoveredTenants(ctx); err != nil {
		return assignment, err
	}
	assignment.Locations, err = a.Catalog.StartingLocations(ctx, node)
	return assignment, err
}

func checkNode(role schemas.Role, node schemas.Node) error {
	api, err := url.Parse(node.API)
	switch {
	case role != schemas.RolePageserver && role != schemas.RoleSafekeeper && role != schemas.RoleCompute:
		return schemas.Errorf(schemas.CodeInvalid, "a %q does not register: only a pageserver, a safekeeper and a compute agent do", role)
	case node.ID == 0:
		return schemas.Errorf(schemas.CodeInvalid, "this %s has no id: give it a number from 1", role)
	case err != nil || api.Host == "" || api.Scheme != "http" && api.Scheme != "https":
		return schemas.Errorf(schemas.CodeInvalid, "%q is not the URL of a %s's API: write it as http://HOST:PORT", node.API, role)
	case role != schemas.RoleCompute && node.Data == "":
		return schemas.Errorf(schemas.CodeInvalid, "%s %d has no address for its binary protocol: give it one, as HOST:PORT", role, node.ID)
	}
	return nil
}
