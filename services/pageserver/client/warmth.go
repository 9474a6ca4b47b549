package client

import (
	"context"
	"net/http"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// Warmth is how much of a partition's hot layers a secondary has on its disk.
type Warmth struct {
	Bytes      int64 `json:"bytes"`
	TotalBytes int64 `json:"total_bytes"` // Of the hot layers that it has room for.
	Done       bool  `json:"done"`
}

// PartitionWarmth is the Warmth of one of a pageserver's secondaries. Of two secondaries
// of a partition, the one with more Bytes is the warmer.
type PartitionWarmth struct {
	Partition schemas.PartitionRef `json:"partition"`
	Warmth
}

// Heatmap says which layers of its last commit an attached pageserver has on its disk.
type Heatmap struct {
	Manifest schemas.ManifestRef `json:"manifest"`
	Hot      []uint64            `json:"hot"` // Layers' ids, the last used first.
}

// Warm has a secondary download the hot layers of a manifest, or of a later one, in the
// background. Call it again to learn how far that has come.
func (c *Client) Warm(ctx context.Context, p schemas.PartitionRef, manifest schemas.ManifestRef) (Warmth, error) {
	return rest.Call[Warmth](ctx, c.api, http.MethodPost, partitionPath(p)+"/warm", manifest)
}

// Warmths reports on every partition of which the pageserver is a secondary. It waits for nothing.
func (c *Client) Warmths(ctx context.Context) ([]PartitionWarmth, error) {
	return rest.Call[[]PartitionWarmth](ctx, c.api, http.MethodGet, "/v1/warmth", nil)
}

// Heatmap is for secondaries to ask of the attached pageserver.
func (c *Client) Heatmap(ctx context.Context, p schemas.PartitionRef) (Heatmap, error) {
	return rest.Call[Heatmap](ctx, c.api, http.MethodGet, partitionPath(p)+"/heatmap", nil)
}
