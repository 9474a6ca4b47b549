package endpoint

import (
	"context"
	"testing"

	"github.com/pgvarve/varve/schemas"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

func TestLeaseWaitsForTheOldestFetchInFlight(t *testing.T) {
	committed := schemas.LSN(8)
	r := readers{committed: func() schemas.LSN { return committed }}
	first, twin := r.begin(), r.begin()
	committed = 16
	second := r.begin()
	committed = 24
	for _, step := range []struct{ ended, want schemas.LSN }{{first, 8}, {second, 8}, {twin, 24}} {
		if r.end(step.ended); r.oldest() != step.want {
			t.Errorf("after a fetch at %s, the lease is at %s, want %s", step.ended, r.oldest(), step.want)
		}
	}
}

// collector is a pageserver that, before each of its first reads, was out of reach while
// commits went on, and has collected all before the last of them.
type collector struct {
	Pages
	head    schemas.LSN
	outages int
}

func (c *collector) ReadPages(_ context.Context, request pageserver.PageRequest, _ []byte) error {
	if c.outages > 0 {
		c.head, c.outages = c.head+8, c.outages-1
	}
	if request.LSN < c.head {
		return schemas.Errorf(schemas.CodeInvalid, "%s is too old", request.LSN)
	}
	return nil
}

func TestFetchOutlivesItsLease(t *testing.T) {
	for outages, want := range map[int]schemas.Code{1: "", fetchAttempts: schemas.CodeInvalid} {
		pages := &collector{head: 8, outages: outages}
		in := &instance{life: t.Context(), pages: pages, proposer: &term{quorum: &quorum{}}}
		in.readers.committed = func() schemas.LSN { return pages.head }
		if err := in.fetch(t.Context(), schemas.RelTag{}, 0, nil); schemas.CodeOf(err) != want || in.readers.oldest() != pages.head {
			t.Errorf("after %d outages the lease is at %s, and the fetch gave: %v", outages, in.readers.oldest(), err)
		}
	}
}
