package endpoint

import (
	"testing"

	"github.com/pgvarve/varve/schemas"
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
