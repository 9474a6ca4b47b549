package client

import (
	"context"
	"iter"
	"net/http"
	"net/url"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// MaxBatch is the most timelines in one request or reply.
const MaxBatch = 10_000

// Report is what a safekeeper says of one timeline among many.
type Report struct {
	Timeline schemas.TimelineRef `json:"timeline"`
	Status
	// Code is set in place of Status: CodeNotFound if it is absent, CodeBroken if damaged.
	Code  schemas.Code `json:"code,omitempty"`
	Error string       `json:"error,omitempty"`
}

// Listing is one page of a safekeeper's timelines, in the order of their ids.
type Listing struct {
	Timelines []Report `json:"timelines"`
	Next      string   `json:"next,omitempty"` // The next page's ?after=, if there is one.
}

// Horizon says that no pageserver will ask for a timeline's WAL below LSN again.
type Horizon struct {
	Timeline schemas.TimelineRef `json:"timeline"`
	LSN      schemas.LSN         `json:"lsn"` // Zero if none is known yet.
}

// Timelines yields all that the safekeeper holds, a page at a time. An error ends it.
func (c *Client) Timelines(ctx context.Context) iter.Seq2[Report, error] {
	return func(yield func(Report, error) bool) {
		for after := ""; ; {
			page, err := rest.Call[Listing](ctx, c.api, http.MethodGet, "/v1/timelines?after="+url.QueryEscape(after), nil)
			if err != nil {
				yield(Report{}, err)
				return
			}
			for _, report := range page.Timelines {
				if !yield(report, nil) {
					return
				}
			}
			if after = page.Next; after == "" {
				return
			}
		}
	}
}

// SetHorizons lets the safekeeper prune, which it does in the background. It returns
// a report for each horizon, in the same order.
func (c *Client) SetHorizons(ctx context.Context, horizons []Horizon) (reports []Report, err error) {
	for len(horizons) > 0 {
		n := min(len(horizons), MaxBatch)
		batch, err := rest.Call[[]Report](ctx, c.api, http.MethodPut, "/v1/horizons", horizons[:n])
		if err != nil {
			return nil, err
		}
		reports, horizons = append(reports, batch...), horizons[n:]
	}
	return reports, nil
}

// NeedsPull reports whether a member trails peer in a way that no proposer will mend:
// it has none, or the peer has pruned the WAL that comes next, or will under horizon.
func (s Status) NeedsPull(peer Status, horizon schemas.LSN) bool {
	limit := min(horizon, peer.CommitLSN)
	limit -= limit % schemas.LSN(max(peer.Origin.SegmentSize, 1))
	return consensus.Stranded(s.CommitLSN, max(peer.OldestLSN, limit)) || s.Proposers == 0 && s.CommitLSN < peer.CommitLSN
}
