package client

import (
	"context"
	"io"
	"net/http"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const (
	slotsPath        = "/control/v1/slot"
	importUpcallPath = "/upcall/v1/import/%s/%s"
)

// Import starts the operation that makes a tenant from a server, or from an upload.
func (c *Client) Import(ctx context.Context, tenant string, request schemas.ImportRequest) (schemas.Started, error) {
	return call[schemas.Started](ctx, c, http.MethodPost, request, tenantPath+"/import", tenant)
}

// Upload sends a part, "files" or "wal", to the import that an operation runs. It answers
// CodeUnavailable until that waits for the part, and may then be called again from the start.
func (c *Client) Upload(ctx context.Context, operation schemas.OperationID, part string, content io.Reader) error {
	reply, err := c.rest.Stream(ctx, http.MethodPut, rest.Path("/control/v1/upload/%s/%s", operation, part), content)
	if err != nil {
		return err
	}
	return reply.Close()
}

// Promote starts the operation that ends a tenant's following, and makes its main writable.
func (c *Client) Promote(ctx context.Context, in schemas.PromoteInput) (schemas.Started, error) {
	path := tenantPath + "/promote"
	if in.Force {
		path += "?force=true"
	}
	return call[schemas.Started](ctx, c, http.MethodPost, nil, path, in.Tenant)
}

// Slots lists the replication slots that Varve has on sources.
func (c *Client) Slots(ctx context.Context) ([]schemas.Slot, error) {
	return call[[]schemas.Slot](ctx, c, http.MethodGet, nil, slotsPath)
}

// ForgetSlot gives up dropping a slot, and forgets its source's password.
func (c *Client) ForgetSlot(ctx context.Context, name string) error {
	_, err := call[rest.None](ctx, c, http.MethodDelete, nil, slotsPath+"/%s", name)
	return err
}

// ImportSpec returns what fills a timeline, or CodeNotFound if nothing should any more.
func (c *Client) ImportSpec(ctx context.Context, ref schemas.TimelineRef) (schemas.ImportSpec, error) {
	return call[schemas.ImportSpec](ctx, c, http.MethodGet, nil, importUpcallPath, ref.Tenant.String(), ref.Timeline.String())
}

// RecordLineage stores the timelines of a source that has failed over.
func (c *Client) RecordLineage(ctx context.Context, ref schemas.TimelineRef, lineage schemas.Lineage) error {
	_, err := call[rest.None](ctx, c, http.MethodPut, lineage, importUpcallPath+"/lineage", ref.Tenant.String(), ref.Timeline.String())
	return err
}
