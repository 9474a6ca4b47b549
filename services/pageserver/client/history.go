package client

import (
	"context"
	"net/http"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// LocateRequest names a point in a timeline's history.
type LocateRequest struct {
	At schemas.Point `json:"at"`
	// Head must be at or after every acknowledged commit. The pageserver trails them.
	Head schemas.LSN `json:"head"`
}

// Position is the end of a record, on the timeline that holds it.
type Position struct {
	Timeline schemas.TimelineID `json:"timeline_id"`
	LSN      schemas.LSN        `json:"lsn"`
}

// Usage is the size of a timeline, and the reach of its history, in one partition.
type Usage struct {
	LogicalSize   int64       `json:"logical_size"`   // Of all partitions' pages.
	StoredSize    int64       `json:"stored_size"`    // Of the timeline's committed layers.
	PartitionSize int64       `json:"partition_size"` // Of all timelines' committed layers.
	OldestLSN     schemas.LSN `json:"oldest_lsn"`
	OldestTime    time.Time   `json:"oldest_time"`
}

// ReplaceOptions says that a timeline has taken its name from another.
type ReplaceOptions struct {
	Ballot  schemas.Ballot     `json:"ballot"`
	Name    string             `json:"name"`
	Old     schemas.TimelineID `json:"old"`
	OldName string             `json:"old_name"`
}

// Locate finds a point on the timeline or, if it lies before its start, on an ancestor.
// One past the head, or no longer retained, is CodeInvalid.
func (c *Client) Locate(ctx context.Context, p schemas.PartitionRef, id schemas.TimelineID, request LocateRequest) (Position, error) {
	return rest.Call[Position](ctx, c.api, http.MethodPost, timelinePath(p, id)+"/locate", request)
}

// Usage measures a timeline. It gives ingest a moment to reach head, which may be zero.
func (c *Client) Usage(ctx context.Context, p schemas.PartitionRef, id schemas.TimelineID, head schemas.LSN) (Usage, error) {
	return rest.Call[Usage](ctx, c.api, http.MethodPost, timelinePath(p, id)+"/usage", head)
}

// Layers lists a timeline's own layer files.
func (c *Client) Layers(ctx context.Context, p schemas.PartitionRef, id schemas.TimelineID) (schemas.LayerMap, error) {
	return rest.Call[schemas.LayerMap](ctx, c.api, http.MethodGet, timelinePath(p, id)+"/layers", nil)
}

// Compact flushes, compacts, collects garbage and commits.
func (c *Client) Compact(ctx context.Context, p schemas.PartitionRef, ballot schemas.Ballot) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodPost, partitionPath(p)+"/compact"+ballotQuery(ballot), nil)
	return err
}

// Replace commits new names for a timeline and the one that it replaces. Only the first
// call for a timeline has an effect, so a late one cannot undo a later replacement.
func (c *Client) Replace(ctx context.Context, p schemas.PartitionRef, id schemas.TimelineID, options ReplaceOptions) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodPut, timelinePath(p, id)+"/replace", options)
	return err
}
