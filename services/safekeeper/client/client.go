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
	// OldestLSN is where the WAL that has not been pruned begins.
	OldestLSN schemas.LSN `json:"oldest_lsn"`
	// OffloadedLSN is how far this safekeeper knows the object store to hold the WAL.
	OffloadedLSN schemas.LSN `json:"offloaded_lsn"`
	Evicted      bool        `json:"evicted"`
	Proposers    int         `json:"proposers"` // How many are connected.
}

// Tombstone says under which generation a safekeeper last removed a timeline. Zero is never.
type Tombstone struct {
	Generation schemas.Generation `json:"generation"`
	Whole      bool               `json:"deleted"` // The timeline was deleted, not just this node excluded from it.
}

// TermBump is the body of a request that raises a timeline's term.
type TermBump struct {
	Term schemas.Term `json:"term"`
}

// Pull is the body of a request that copies a timeline from other safekeepers.
type Pull struct {
	// Configuration is one that the catalog has stored. A target that is no member of it
	// gets a copy that has no say until a later one names it.
	Configuration schemas.Configuration `json:"conf"`
	// Donors is the whole present set, with both addresses. It may hold the target.
	Donors []schemas.Node `json:"donors"`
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

// Exclude removes the copy of a safekeeper that is no member of conf, even a damaged
// copy, and leaves a tombstone. It answers CodeStale if the safekeeper is at a later
// generation, and CodeConflict if it is a member of conf.
func (c *Client) Exclude(ctx context.Context, ref schemas.TimelineRef, conf schemas.Configuration) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodPut, timelinePath(ref)+"/exclude", conf)
	return err
}

// Configure switches the timeline to conf if that is higher. Either way, the reply's
// position covers all that the safekeeper can acknowledge under an earlier one.
func (c *Client) Configure(ctx context.Context, ref schemas.TimelineRef, conf schemas.Configuration) (Status, error) {
	return rest.Call[Status](ctx, c.api, http.MethodPut, timelinePath(ref)+"/configuration", conf)
}

// BumpTerm makes sure that the safekeeper gives no further vote in term or below.
func (c *Client) BumpTerm(ctx context.Context, ref schemas.TimelineRef, term schemas.Term) (Status, error) {
	return rest.Call[Status](ctx, c.api, http.MethodPost, timelinePath(ref)+"/bump_term", TermBump{Term: term})
}

// PullTimeline brings the safekeeper's copy, if it has one, up to the most advanced
// among a majority of the donors. The copying outlives ctx, and a repeated call waits
// for it. It answers CodeStale if the safekeeper has been excluded since, and
// CodeBroken if its own copy is damaged.
func (c *Client) PullTimeline(ctx context.Context, ref schemas.TimelineRef, pull Pull) (Status, error) {
	return rest.Call[Status](ctx, c.api, http.MethodPost, timelinePath(ref)+"/pull_timeline", pull)
}

// Status returns the safekeeper's state of a timeline.
func (c *Client) Status(ctx context.Context, ref schemas.TimelineRef) (Status, error) {
	return rest.Call[Status](ctx, c.api, http.MethodGet, timelinePath(ref), nil)
}

// Tombstone tells a timeline that was removed from one that was never there.
func (c *Client) Tombstone(ctx context.Context, ref schemas.TimelineRef) (Tombstone, error) {
	return rest.Call[Tombstone](ctx, c.api, http.MethodGet, timelinePath(ref)+"/tombstone", nil)
}

func timelinePath(ref schemas.TimelineRef) string {
	return rest.Path("/v1/tenants/%s/timelines/%s", ref.Tenant.String(), ref.Timeline.String())
}
