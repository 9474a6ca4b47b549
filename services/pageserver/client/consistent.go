package client

import (
	"context"
	"net/http"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// Consistent says where the WAL has made an imported backup sound.
type Consistent struct {
	Ballot schemas.Ballot `json:"ballot"`
	LSN    schemas.LSN    `json:"lsn"` // The end of a record.
}

// MarkConsistent waits a while for ingest to reach an LSN, and commits the timeline with a
// history that starts there.
func (c *Client) MarkConsistent(ctx context.Context, p schemas.PartitionRef, id schemas.TimelineID, at Consistent) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodPut, timelinePath(p, id)+"/consistent", at)
	return err
}
