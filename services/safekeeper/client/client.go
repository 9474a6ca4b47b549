// Package client reaches safekeepers. A Client manages the timelines of one node,
// Elect wins the right to append to a timeline, and Follow reads what is committed.
package client

import (
	"context"
	"net/http"
	"strconv"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// Client calls one safekeeper's REST API. Every call is idempotent.
type Client struct {
	api *rest.Client
}

// Creation is the body of a request that creates a timeline.
type Creation struct {
	Origin        schemas.LogOrigin     `json:"origin"`
	Configuration schemas.Configuration `json:"conf"`
}

// Status is what one safekeeper holds of a timeline.
type Status struct {
	Origin        schemas.LogOrigin     `json:"origin"`
	Configuration schemas.Configuration `json:"conf"`
	Term          schemas.Term          `json:"term"`
	LastLogTerm   schemas.Term          `json:"last_log_term"`
	FlushLSN      schemas.LSN           `json:"flush_lsn"`
	// CommitLSN trails what clients were told, so it is not the timeline's head.
	CommitLSN schemas.LSN `json:"commit_lsn"`
}

// New returns a Client of node.
func New(node schemas.Node, token schemas.Secret) *Client {
	return &Client{api: rest.NewClient(node.API, token)}
}

// CreateTimeline makes an empty log that begins at origin. It answers CodeStale if
// the timeline was deleted at conf's generation or a later one, and CodeConflict if
// it exists with another origin.
func (c *Client) CreateTimeline(ctx context.Context, ref schemas.TimelineRef, origin schemas.LogOrigin, conf schemas.Configuration) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodPut, timelinePath(ref), Creation{Origin: origin, Configuration: conf})
	return err
}

// DeleteTimeline removes a timeline and leaves a tombstone, even if the timeline was
// never there. It answers CodeStale if the safekeeper is at a later generation.
func (c *Client) DeleteTimeline(ctx context.Context, ref schemas.TimelineRef, generation schemas.Generation) error {
	path := timelinePath(ref) + "?generation=" + strconv.FormatUint(uint64(generation), 10)
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodDelete, path, nil)
	return err
}

// Status returns the safekeeper's state of a timeline.
func (c *Client) Status(ctx context.Context, ref schemas.TimelineRef) (Status, error) {
	return rest.Call[Status](ctx, c.api, http.MethodGet, timelinePath(ref), nil)
}

func timelinePath(ref schemas.TimelineRef) string {
	return rest.Path("/v1/tenants/%s/timelines/%s", ref.Tenant.String(), ref.Timeline.String())
}
