package client

import (
	"context"
	"net/http"

	"github.com/pgvarve/varve/services/rest"
)

// Lag is how far all of a pageserver's attached partitions are behind.
type Lag struct {
	IngestBytes int64 `json:"ingest_bytes"` // Committed WAL that is not ingested.
	UploadBytes int64 `json:"upload_bytes"` // Ingested WAL that no committed txn holds.

	// Its timelines, by how their ingest stands.
	Following int64 `json:"following"`
	Stalled   int64 `json:"stalled"`
	Stopped   int64 `json:"stopped"`
}

// Lag asks how far the pageserver is behind.
func (c *Client) Lag(ctx context.Context) (Lag, error) {
	return rest.Call[Lag](ctx, c.api, http.MethodGet, "/v1/lag", nil)
}
