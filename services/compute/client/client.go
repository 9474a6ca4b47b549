// Package client calls a compute agent. Every verb is idempotent, and none retries.
package client

import (
	"context"
	"net/http"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// Endpoint is a PostgreSQL as its agent sees it.
type Endpoint struct {
	Timeline schemas.TimelineRef   `json:"timeline"`
	State    schemas.EndpointState `json:"state"`
	Host     string                `json:"host,omitempty"`
	Port     int                   `json:"port,omitempty"`
	PID      int                   `json:"pid,omitempty"` // Of the postmaster, while it runs.
	DataDir  schemas.DataDirMode   `json:"data_dir,omitempty"`
	Notice   string                `json:"notice,omitempty"`  // Why it failed, or runs without FUSE.
	Idle     time.Duration         `json:"idle_ns,omitempty"` // Since its start, or the last client of its stable URL.
}

// InitdbRequest asks for a new, empty cluster as a tenant's first timeline.
type InitdbRequest struct {
	Timeline    schemas.TimelineRef     `json:"timeline"`
	Name        string                  `json:"name"` // Of the branch.
	PGVersion   schemas.PGVersion       `json:"pg_version"`
	Superuser   string                  `json:"superuser"`
	Password    schemas.Secret          `json:"password"`
	Pageservers schemas.TenantRoute     `json:"pageservers"`
	Safekeepers schemas.SafekeeperRoute `json:"safekeepers"`
}

// HeadRequest asks where a timeline's committed WAL ends.
type HeadRequest struct {
	Timeline    schemas.TimelineRef     `json:"timeline"`
	Safekeepers schemas.SafekeeperRoute `json:"safekeepers"`
	// Want is an LSN that the caller hopes the head has reached, or zero. If the live
	// PostgreSQL has written that far, the agent waits briefly for the quorum to have
	// it. The head that is returned may still lie before Want.
	Want schemas.LSN `json:"want,omitempty"`
	// Follows says that the timeline follows a source, which the agent then tries to catch
	// up with. With Strict, it fails unless it does.
	Follows bool `json:"follows,omitempty"`
	Strict  bool `json:"strict,omitempty"`
}

// Client calls one compute agent.
type Client struct {
	api *rest.Client
}

// New returns a client of the agent at node.API.
func New(node schemas.Node, token schemas.Secret) *Client {
	return &Client{api: rest.NewClient(node.API, token)}
}

// Versions returns the major versions of PostgreSQL that the agent can run, ascending.
func (c *Client) Versions(ctx context.Context) ([]schemas.PGVersion, error) {
	return rest.Call[[]schemas.PGVersion](ctx, c.api, http.MethodGet, "/v1/versions", nil)
}

// Initdb runs initdb and imports the result into the tenant's partitions. It returns
// once they have committed it.
func (c *Client) Initdb(ctx context.Context, req InitdbRequest) (schemas.LogOrigin, error) {
	return rest.Call[schemas.LogOrigin](ctx, c.api, http.MethodPost, "/v1/initdb", req)
}

// Start returns once the timeline's PostgreSQL admits clients. It also revives an
// endpoint that has failed. A start goes on when its caller gives up; Stop ends it.
func (c *Client) Start(ctx context.Context, spec schemas.EndpointSpec) (Endpoint, error) {
	return rest.Call[Endpoint](ctx, c.api, http.MethodPost, "/v1/endpoints", spec)
}

// Stop returns once the timeline has no PostgreSQL, no proposer and no local files.
func (c *Client) Stop(ctx context.Context, ref schemas.TimelineRef) error {
	path := rest.Path("/v1/endpoints/%s/%s", ref.Tenant.String(), ref.Timeline.String())
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodDelete, path, nil)
	return err
}

// List returns the endpoints that are starting, running or failed.
func (c *Client) List(ctx context.Context) ([]Endpoint, error) {
	return rest.Call[[]Endpoint](ctx, c.api, http.MethodGet, "/v1/endpoints", nil)
}

// SetRoute tells the tenant's endpoints, present and future, where its partitions are.
// For each partition the highest ballot wins, so calls may be late or out of order.
func (c *Client) SetRoute(ctx context.Context, route schemas.TenantRoute) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodPut, "/v1/routes", route)
	return err
}

// Head returns an LSN at or after every commit that was acknowledged before the call.
// It comes from the live proposer or, if there is none, from an election.
func (c *Client) Head(ctx context.Context, req HeadRequest) (schemas.LSN, error) {
	return rest.Call[schemas.LSN](ctx, c.api, http.MethodPost, "/v1/head", req)
}

// SetSafekeepers tells a timeline's proposer, and those after it, where its safekeepers
// are. The highest generation wins. Without an endpoint it does nothing.
func (c *Client) SetSafekeepers(ctx context.Context, ref schemas.TimelineRef, route schemas.SafekeeperRoute) error {
	path := rest.Path("/v1/endpoints/%s/%s/safekeepers", ref.Tenant.String(), ref.Timeline.String())
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodPut, path, route)
	return err
}
