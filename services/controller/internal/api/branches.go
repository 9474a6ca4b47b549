package api

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/rest"
)

const (
	branchesPath = tenantPath + "/timeline"
	branchPath   = branchesPath + "/{timeline}"
)

// BranchPath names a branch.
type BranchPath struct {
	TenantPath
	Branch string `path:"timeline" doc:"A branch's name or id. A slash may be written as it is, unless the name ends as a route below it does, such as in /endpoint"`
}

// belowBranch holds the last segments of the routes below a branch, with their methods.
var belowBranch = map[string][]string{
	"/endpoint": {http.MethodGet, http.MethodPost, http.MethodDelete},
	"/reset":    {http.MethodPost},
	"/layers":   {http.MethodGet},

	"/safekeeper_migrate":       {http.MethodPut},
	"/safekeeper_migrate_abort": {http.MethodPut},
}

type (
	showBranchRequest struct {
		BranchPath
		Brief bool `query:"brief" doc:"Leave out the sizes and the oldest time"`
	}
	createBranchRequest struct {
		TenantPath
		Body schemas.CreateBranchRequest
	}
)

func (a *API) branchRoutes(r router) {
	serve(r, "GET "+branchesPath, "list-branches", "List a tenant's branches, oldest first", a.listBranches)
	serve(r, "POST "+branchesPath, "create-branch", "Create a branch", a.createBranch)
	serve(r, "GET "+branchPath, "show-branch", "Show a branch, with its head, its URL, its sizes and its safekeepers", a.showBranch)
	serve(r, "DELETE "+branchPath, "delete-branch", "Delete a branch that has no children", a.deleteBranch)
}

// allowSlashes escapes the slashes in a branch's name, and routes the request again.
func allowSlashes(server *rest.Server) {
	reroute := func(w http.ResponseWriter, r *http.Request) {
		name := r.PathValue("timeline") + "/" + r.PathValue("more")
		if r.Method == http.MethodGet {
			name = strings.TrimSuffix(name, "/")
		}
		below := name[max(0, strings.LastIndex(name, "/")):]
		if !slices.Contains(belowBranch[below], r.Method) {
			below = ""
		}
		name = strings.TrimSuffix(name, below)
		path := rest.Path(tenantsPath+"/%s/timeline/%s", r.PathValue("tenant"), name) + below
		target, err := url.ParseRequestURI(path)
		if err != nil || name == "." || name == ".." || (r.Method == http.MethodPost || r.Method == http.MethodPut) && below == "" {
			rest.WriteError(w, schemas.Errorf(schemas.CodeInvalid, "there is no route %s %s: /openapi.json lists them", r.Method, r.URL.Path))
			return
		}
		target.RawQuery = r.URL.RawQuery
		r = r.Clone(r.Context())
		r.URL = target
		server.Mux.ServeHTTP(w, r)
	}
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete} {
		server.Mux.HandleFunc(method+" "+branchPath+"/{more...}", reroute)
	}
}

func (a *API) findBranch(ctx context.Context, in *BranchPath) (catalog.Tenant, catalog.Timeline, error) {
	tenant, err := a.Catalog.FindTenant(ctx, in.Tenant)
	if err != nil {
		return tenant, catalog.Timeline{}, err
	}
	timeline, err := a.Catalog.FindTimeline(ctx, tenant, in.Branch)
	return tenant, timeline, err
}

func (a *API) listBranches(ctx context.Context, in *TenantPath) ([]schemas.Branch, error) {
	tenant, err := a.Catalog.FindTenant(ctx, in.Tenant)
	if err != nil {
		return nil, err
	}
	timelines, err := a.Catalog.Timelines(ctx, tenant.ID)
	if err != nil {
		return nil, err
	}
	if err := a.Catalog.ShowAsBranches(ctx, timelines); err != nil {
		return nil, err
	}
	names := map[schemas.TimelineID]string{}
	for _, timeline := range timelines {
		names[timeline.Ref.Timeline] = timeline.Name
	}
	branches := make([]schemas.Branch, len(timelines))
	for i, timeline := range timelines {
		branches[i] = branchOf(tenant, timeline)
		branches[i].OldHead = names[timeline.Replaces]
		if timeline.Parent != nil {
			branches[i].Parent = names[*timeline.Parent]
		}
	}
	return branches, nil
}

func (a *API) showBranch(ctx context.Context, in *showBranchRequest) (state schemas.BranchState, err error) {
	tenant, timeline, err := a.findBranch(ctx, &in.BranchPath)
	if err != nil {
		return state, err
	}
	if state.Membership, err = a.Catalog.Membership(ctx, timeline); err != nil {
		return state, err
	}
	state.Branch, err = a.describeBranch(ctx, tenant, timeline, !in.Brief)
	return state, err
}

func (a *API) describeBranch(ctx context.Context, tenant catalog.Tenant, timeline catalog.Timeline, withUsage bool) (schemas.Branch, error) {
	shown, err := a.Catalog.AsBranch(ctx, timeline)
	if err != nil {
		return schemas.Branch{}, err
	}
	branch := branchOf(tenant, shown)
	if shown.Parent != nil {
		parent, err := a.Catalog.Timeline(ctx, schemas.TimelineRef{Tenant: tenant.ID, Timeline: *shown.Parent})
		if err != nil {
			return branch, err
		}
		branch.Parent = parent.Name
	}
	if shown.Replaces != (schemas.TimelineID{}) {
		old, err := a.Catalog.Timeline(ctx, schemas.TimelineRef{Tenant: tenant.ID, Timeline: shown.Replaces})
		if err != nil && schemas.CodeOf(err) != schemas.CodeNotFound {
			return branch, err
		}
		branch.OldHead = old.Name
	}
	if branch.State != schemas.Ready {
		branch.Warning = "its head is unknown while it is " + string(branch.State)
		return branch, nil
	}
	a.inspect(ctx, timeline, &branch, withUsage)
	if branch.Warning == "" && !branch.ExpiresAt.IsZero() && time.Since(branch.ExpiresAt) > 0 {
		branch.Warning = "it has expired, and is deleted as soon as it has no children"
	}
	return branch, nil
}

func branchOf(tenant catalog.Tenant, timeline catalog.Timeline) schemas.Branch {
	branch := schemas.Branch{
		ID: timeline.Ref.Timeline, Tenant: tenant.Name, Name: timeline.Name, State: timeline.State,
		StartLSN: timeline.Origin.Start, StartTime: timeline.BranchTime, Generation: timeline.Configuration.Generation,
		Safekeepers: timeline.Configuration.Members, CreatedAt: timeline.CreatedAt, ExpiresAt: timeline.ExpiresAt,
	}
	if tenant.State == schemas.Deleting {
		branch.State = schemas.Deleting
	}
	return branch
}

func (a *API) createBranch(ctx context.Context, request *createBranchRequest) (none schemas.BranchStarted, err error) {
	body := request.Body
	in := schemas.CreateBranchInput{Tenant: request.Tenant, Name: body.Name, From: body.From, TTL: body.TTL}
	if err := schemas.CheckBranchName(in.Name); err != nil {
		return none, err
	}
	if _, err := schemas.ParseTTL(in.TTL); err != nil {
		return none, err
	}
	if in.At, err = resolvePoint(body.At); err != nil {
		return none, err
	}
	if err := a.Catalog.CheckNewBranch(ctx, in.Tenant, in.Name, cmp.Or(in.From, schemas.MainBranch)); err != nil {
		return none, err
	}
	// The safekeepers are chosen here, for the answer names them and does not wait.
	conf, err := a.Catalog.ProposeSafekeepers(ctx, body.Safekeepers)
	if err != nil {
		return none, err
	}
	route, err := a.Catalog.SafekeeperRoute(ctx, conf)
	if err != nil {
		return none, err
	}
	in.Safekeepers = conf.Members
	started, err := a.Temporal.Start(ctx, schemas.WorkflowCreateBranch, "Create branch "+in.Tenant+"/"+in.Name, in)
	return schemas.BranchStarted{Started: started, Generation: route.Generation, Safekeepers: route.IDs()}, err
}

func (a *API) deleteBranch(ctx context.Context, request *BranchPath) (none schemas.Started, err error) {
	in := schemas.DeleteBranchInput{Tenant: request.Tenant, Branch: request.Branch}
	if err := a.Catalog.CheckBranchDeletion(ctx, in.Tenant, in.Branch); err != nil {
		return none, err
	}
	return a.Temporal.Start(ctx, schemas.WorkflowDeleteBranch, "Delete branch "+in.Tenant+"/"+in.Branch, in)
}
