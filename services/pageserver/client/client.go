// Package client reaches pageservers: Client for their REST verbs, and Router for
// an endpoint's reads.
package client

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strconv"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// Status is a partition as one pageserver holds it.
type Status struct {
	Mode   schemas.LocationMode `json:"mode"`
	Ballot schemas.Ballot       `json:"ballot"`
	// Rejected is set once a later txn is known to have started. Reads go on.
	Rejected  bool                                  `json:"rejected,omitempty"`
	Timelines map[schemas.TimelineID]TimelineStatus `json:"timelines"`
}

// TimelineStatus says how far a timeline has come.
type TimelineStatus struct {
	LastRecord       schemas.LSN `json:"last_record_lsn"`       // Ingested and readable.
	DiskConsistent   schemas.LSN `json:"disk_consistent_lsn"`   // In layer files.
	RemoteConsistent schemas.LSN `json:"remote_consistent_lsn"` // In a committed txn.
	Error            string      `json:"error,omitempty"`       // Why ingest has stopped.
	Stalled          string      `json:"stalled,omitempty"`     // Why ingest waits, until there is room.
}

// ImportOptions describes a timeline that starts from a data directory.
type ImportOptions struct {
	Ballot      schemas.Ballot          `json:"ballot"`
	Name        string                  `json:"name"`
	Safekeepers schemas.SafekeeperRoute `json:"safekeepers"`
}

// BranchOptions describes a timeline that starts from another.
type BranchOptions struct {
	Ballot      schemas.Ballot          `json:"ballot"`
	Name        string                  `json:"name"`
	Parent      schemas.TimelineID      `json:"parent"`
	At          schemas.LSN             `json:"at"`
	Record      schemas.BranchRecord    `json:"record,omitzero"`
	Safekeepers schemas.SafekeeperRoute `json:"safekeepers"`
}

// Client calls one pageserver. Every verb is idempotent, none is retried, and a
// stale ballot or revision gives CodeStale.
type Client struct{ api *rest.Client }

// New returns a Client of node.
func New(node schemas.Node, token schemas.Secret) *Client {
	return &Client{api: rest.NewClient(node.API, token)}
}

// SetLocation returns once the partition is loaded or, if it is no longer to be
// attached, once its uploads have ceased and its txns are acknowledged.
func (c *Client) SetLocation(ctx context.Context, location schemas.Location) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodPut, partitionPath(location.Partition)+"/location", location)
	return err
}

// Commit flushes and uploads all that has been ingested, and commits the open txn,
// even if it is empty: success proves that no later txn had started.
func (c *Client) Commit(ctx context.Context, p schemas.PartitionRef, ballot schemas.Ballot) (schemas.ManifestRef, error) {
	return rest.Call[schemas.ManifestRef](ctx, c.api, http.MethodPost, partitionPath(p)+"/commit"+ballotQuery(ballot), nil)
}

// Status describes a partition. One that the pageserver does not hold is Detached.
func (c *Client) Status(ctx context.Context, p schemas.PartitionRef) (Status, error) {
	return rest.Call[Status](ctx, c.api, http.MethodGet, partitionPath(p), nil)
}

// Import makes a timeline from the tar of a cleanly stopped data directory, and
// commits it. If the timeline exists, it returns the origin of the first import.
func (c *Client) Import(ctx context.Context, p schemas.PartitionRef, id schemas.TimelineID, options ImportOptions, tar io.Reader) (origin schemas.LogOrigin, err error) {
	encoded, err := json.Marshal(options)
	if err != nil {
		return origin, err
	}
	body, err := c.api.Stream(ctx, http.MethodPut, timelinePath(p, id)+"/import?options="+url.QueryEscape(string(encoded)), tar)
	if err != nil {
		return origin, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&origin); err != nil {
		return origin, schemas.Errorf(schemas.CodeUnavailable, "the reply to an import was cut short: %w", err)
	}
	return origin, nil
}

// Branch makes a timeline from its parent, and commits it. It waits for options.At,
// which partition 0 rounds down to the end of a record. Others must be given such an end.
func (c *Client) Branch(ctx context.Context, p schemas.PartitionRef, id schemas.TimelineID, options BranchOptions) (schemas.LogOrigin, error) {
	return rest.Call[schemas.LogOrigin](ctx, c.api, http.MethodPut, timelinePath(p, id)+"/branch", options)
}

// DeleteTimeline commits the removal of a timeline that has no children.
func (c *Client) DeleteTimeline(ctx context.Context, p schemas.PartitionRef, id schemas.TimelineID, ballot schemas.Ballot) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodDelete, timelinePath(p, id)+ballotQuery(ballot), nil)
	return err
}

// SetSafekeepers has a timeline's ingest move to route. One of a lower generation than it
// has is ignored. CodeNotFound means that the partition's last commit lacks the timeline.
func (c *Client) SetSafekeepers(ctx context.Context, p schemas.PartitionRef, id schemas.TimelineID, route schemas.SafekeeperRoute) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodPut, timelinePath(p, id)+"/safekeepers", route)
	return err
}

func partitionPath(p schemas.PartitionRef) string {
	return "/v1/tenants/" + p.Tenant.String() + "/partitions/" + strconv.FormatUint(uint64(p.Index), 10)
}

func timelinePath(p schemas.PartitionRef, id schemas.TimelineID) string {
	return partitionPath(p) + "/timelines/" + id.String()
}

func ballotQuery(ballot schemas.Ballot) string {
	return "?ballot=" + strconv.FormatInt(int64(ballot), 10)
}
