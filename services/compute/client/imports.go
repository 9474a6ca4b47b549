package client

import (
	"context"
	"io"
	"net/http"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// Part is one of the two jobs of an import.
type Part string

// The parts.
const (
	Files Part = "files" // The data directory goes to the pageservers.
	WAL   Part = "wal"   // The WAL goes to the safekeepers: up to the consistent point, or for ever.
)

// SourceRequest names a source, and the tenant whose slot is meant.
type SourceRequest struct {
	Tenant schemas.TenantID `json:"tenant_id"`
	Source schemas.Source   `json:"source"`
}

// Findings is what the check of a source has learnt.
type Findings struct {
	PGVersion schemas.PGVersion `json:"pg_version"`
	Warnings  []string          `json:"warnings,omitempty"`
}

// Copied describes a data directory that every partition has committed.
type Copied struct {
	Origin     schemas.LogOrigin `json:"origin"`
	Consistent schemas.LSN       `json:"consistent"`
	Lineage    schemas.Lineage   `json:"lineage,omitempty"`
	Database   string            `json:"database"` // One that clients can connect to.
	Warnings   []string          `json:"warnings,omitempty"`
}

// Job is how far a part of an import has come.
type Job struct {
	Ended bool `json:"ended,omitempty"`
	// Failure is why it has ended or, if it has not, why it is about to try again.
	Failure  *schemas.Problem `json:"failure,omitempty"`
	FailedAt time.Time        `json:"failed_at,omitzero"` // The first of the failures in a row.

	Progress schemas.Progress `json:"progress"`
	Copied   *Copied          `json:"copied,omitempty"`

	LSN       schemas.LSN `json:"lsn,omitempty"` // Committed.
	SourceLSN schemas.LSN `json:"source_lsn,omitempty"`
	Contact   time.Time   `json:"contact,omitzero"`
}

// Err returns the failure, if there is one.
func (j Job) Err() error {
	if j.Failure == nil {
		return nil
	}
	return schemas.Errorf(j.Failure.Code, "%s", j.Failure.Detail)
}

func partPath(ref schemas.TimelineRef, part Part) string {
	return rest.Path("/v1/imports/%s/%s/%s", ref.Tenant.String(), ref.Timeline.String(), part)
}

// CheckSource refuses a server that cannot be imported, and leaves nothing on it.
func (c *Client) CheckSource(ctx context.Context, request SourceRequest) (Findings, error) {
	return rest.Call[Findings](ctx, c.api, http.MethodPost, "/v1/sources/check", request)
}

// DropSlot drops a tenant's slot, if the source has it.
func (c *Client) DropSlot(ctx context.Context, request SourceRequest) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodPost, "/v1/sources/drop_slot", request)
	return err
}

// RunImport starts a part of an import unless it has been started, and describes it. The
// job goes on by itself. It asks the controller what to do, so a late call starts nothing.
func (c *Client) RunImport(ctx context.Context, ref schemas.TimelineRef, part Part) (Job, error) {
	return rest.Call[Job](ctx, c.api, http.MethodPost, partPath(ref, part), nil)
}

// Upload gives a job the tar or the WAL that it waits for, and returns when it has ended.
func (c *Client) Upload(ctx context.Context, ref schemas.TimelineRef, part Part, content io.Reader) error {
	reply, err := c.api.Stream(ctx, http.MethodPut, partPath(ref, part), content)
	if err != nil {
		return err
	}
	return reply.Close()
}

// Imports lists the tenants that have a job, running or ended.
func (c *Client) Imports(ctx context.Context) ([]schemas.TenantID, error) {
	return rest.Call[[]schemas.TenantID](ctx, c.api, http.MethodGet, "/v1/imports", nil)
}

// StopImport returns once the tenant's jobs have ended and are forgotten.
func (c *Client) StopImport(ctx context.Context, tenant schemas.TenantID) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodDelete, rest.Path("/v1/imports/%s", tenant.String()), nil)
	return err
}
