package api

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgvarve/varve/schemas"
	compute "github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/conninfo"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/postgres"
	"github.com/pgvarve/varve/services/rest"
)

const (
	slotsPath  = prefix + "/slot"
	uploadPath = prefix + "/upload/{operation}/{part}"
)

type (
	importRequest struct {
		TenantPath
		Body schemas.ImportRequest
	}
	promoteRequest struct {
		TenantPath
		Force bool `query:"force" doc:"Go on even if the source cannot be caught up with"`
	}
	slotPath struct {
		Slot string `path:"slot"`
	}
	uploadRequest struct {
		Operation string `path:"operation" doc:"The id of an Import that was started with upload"`
		Part      string `path:"part" enum:"files,wal" doc:"A tar of the data directory; then, for a backup, its WAL from its start on"`
		content   io.Reader
	}
)

// Resolve keeps the body as a stream, which huma would read whole.
func (u *uploadRequest) Resolve(ctx huma.Context) []error {
	u.content = ctx.BodyReader()
	return nil
}

func (a *API) importRoutes(r router, server *rest.Server) {
	serve(r, "POST "+tenantPath+"/import", "import", "Make a tenant from a running PostgreSQL, or from an upload", a.importTenant)
	register(r, "PUT "+uploadPath, "upload", "Send an import its data; 503 until it waits for that part", http.StatusNoContent, a.upload)
	serve(r, "POST "+tenantPath+"/promote", "promote", "Stop following the source, and make main writable", a.promote)
	serve(r, "GET "+slotsPath, "list-slots", "List the replication slots that Varve has on sources", a.listSlots)
	register(r, "DELETE "+slotsPath+"/{slot}", "forget-slot", "Give up dropping a slot whose source is gone", http.StatusNoContent, a.forgetSlot)

	const spec = "/upcall/v1/import/{tenant}/{timeline}"
	upcall(a, server, "GET "+spec, func(r *http.Request, _ rest.None) (none schemas.ImportSpec, err error) {
		ref, err := rest.TimelineOf(r)
		if err != nil {
			return none, err
		}
		return a.Catalog.ImportSpec(r.Context(), ref)
	})
	upcall(a, server, "PUT "+spec+"/lineage", func(r *http.Request, lineage schemas.Lineage) (none rest.None, err error) {
		ref, err := rest.TimelineOf(r)
		if err != nil {
			return none, err
		}
		return none, a.Catalog.RecordLineage(r.Context(), ref, lineage)
	})
}

func (a *API) importTenant(ctx context.Context, request *importRequest) (none schemas.Started, err error) {
	body := request.Body
	tenant := schemas.CreateTenantInput{Name: request.Tenant, Partitions: body.Partitions, Secondaries: body.Secondaries}
	if err := cmp.Or(checkTenantInput(tenant), checkImport(body)); err != nil {
		return none, err
	}
	if err := a.Catalog.CheckNewTenant(ctx, tenant.Name, tenant.Secondaries); err != nil {
		return none, err
	}
	in := schemas.ImportInput{Tenant: tenant.Name, Upload: body.Upload, Follow: body.Follow, Partitions: body.Partitions, Secondaries: body.Secondaries}
	if body.Source != nil {
		if in.Source, err = a.Catalog.OfferSource(ctx, *body.Source); err != nil {
			return none, err
		}
	}
	return a.Temporal.Start(ctx, schemas.WorkflowImport, "Import tenant "+in.Tenant, in)
}

func checkImport(body schemas.ImportRequest) error {
	switch {
	case (body.Source == nil) == (body.Upload == 0):
		return schemas.Errorf(schemas.CodeInvalid, "an import needs a source or an upload: give one of the two")
	case body.Source != nil:
		return conninfo.CheckOptions(body.Source.Options)
	case body.Follow:
		return schemas.Errorf(schemas.CodeInvalid, "a data directory cannot be followed: name its server, or leave follow out")
	}
	return postgres.CheckVersion(body.Upload)
}

func (a *API) agentOf(ctx context.Context, i catalog.Import) (*compute.Client, error) {
	node, err := a.Catalog.FindNode(ctx, schemas.RoleCompute, i.Compute)
	return compute.New(node.Node, a.Token), err
}

func (a *API) upload(ctx context.Context, in *uploadRequest) (*struct{}, error) {
	i, err := a.Catalog.ImportBy(ctx, schemas.OperationID(in.Operation))
	if err != nil {
		return nil, err
	}
	if i.Source != nil {
		return nil, schemas.Errorf(schemas.CodeConflict, "operation %s copies %s, and takes no upload", in.Operation, i.Described)
	}
	agent, err := a.agentOf(ctx, i)
	if err != nil {
		return nil, err
	}
	return nil, agent.Upload(ctx, i.Ref(), compute.Part(in.Part), io.NopCloser(in.content))
}

func (a *API) promote(ctx context.Context, in *promoteRequest) (none schemas.Started, err error) {
	if err := a.Catalog.CheckPromotion(ctx, in.Tenant); err != nil {
		return none, err
	}
	return a.Temporal.Start(ctx, schemas.WorkflowPromote, "Promote tenant "+in.Tenant, schemas.PromoteInput{Tenant: in.Tenant, Force: in.Force})
}

func (a *API) listSlots(ctx context.Context, _ *struct{}) ([]schemas.Slot, error) {
	open, err := a.Catalog.OpenImports(ctx, 0)
	slots := []schemas.Slot{}
	for _, i := range open {
		if i.Source != nil {
			slots = append(slots, schemas.Slot{Name: schemas.SlotName(i.Tenant), Tenant: i.TenantName, Source: i.Described, InUse: i.Active(), Error: i.DropError})
		}
	}
	return slots, err
}

func (a *API) forgetSlot(ctx context.Context, in *slotPath) (*struct{}, error) {
	open, err := a.Catalog.OpenImports(ctx, 0)
	if err != nil {
		return nil, err
	}
	for _, i := range open {
		switch {
		case schemas.SlotName(i.Tenant) != in.Slot:
		case i.State != catalog.Dropping:
			return nil, schemas.Errorf(schemas.CodeConflict, "tenant %s uses that slot: promote or delete it first", i.TenantName)
		default:
			return nil, a.Catalog.RecordDrop(ctx, i.Tenant, nil)
		}
	}
	return nil, schemas.Errorf(schemas.CodeNotFound, "Varve has no slot %q: see `varve slot list`", in.Slot)
}

// describeImport returns nil for a tenant that was not imported.
func (a *API) describeImport(ctx context.Context, tenant schemas.TenantID) (*schemas.Following, error) {
	i, found, err := a.Catalog.ImportOf(ctx, tenant)
	if !found {
		return nil, err
	}
	shown := &schemas.Following{Source: i.Described, State: schemas.FollowEnded, Warnings: i.Warnings}
	if i.Source != nil {
		shown.Slot = schemas.SlotName(tenant)
	}
	switch i.State {
	case catalog.Importing:
		shown.State = schemas.FollowImporting
	case catalog.Following:
		shown.State = schemas.FollowFollowing
		if err := a.askFollower(ctx, i, shown); err != nil {
			shown.State, shown.Error = schemas.FollowInterrupted, err.Error()
		}
	case catalog.Dropping:
		shown.Error = "the slot is still on the source, and the controller keeps trying to drop it: " + cmp.Or(i.DropError, "it has yet to")
	}
	return shown, nil
}

func (a *API) askFollower(ctx context.Context, i catalog.Import, shown *schemas.Following) error {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	agent, err := a.agentOf(ctx, i)
	if err != nil {
		return err
	}
	job, err := agent.RunImport(ctx, i.Ref(), compute.WAL)
	if err != nil {
		return fmt.Errorf("compute agent %d does not answer: %w", i.Compute, err)
	}
	if shown.LSN = job.LSN; job.Contact.IsZero() {
		return cmp.Or(job.Err(), schemas.Errorf(schemas.CodeUnavailable, "compute agent %d has yet to reach the safekeepers and the source", i.Compute))
	}
	shown.SourceLSN, shown.Contact, shown.Lag = job.SourceLSN, job.Contact, new(int64(max(job.SourceLSN, job.LSN)-job.LSN))
	return job.Err()
}
