package feed

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgvarve/varve/schemas"
)

func TestCommitLatencyRunsFromArrivalToQuorum(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			w    stopwatch
			took []time.Duration
		)
		record := func(d time.Duration) { took = append(took, d) }
		for _, end := range []schemas.LSN{100, walPageSize, walPageSize + 8, walPageSize + 16} {
			w.start(end)
			time.Sleep(time.Second)
		}
		w.stop(walPageSize+8, record)
		if want := []time.Duration{4 * time.Second, 2 * time.Second}; !slices.Equal(took, want) {
			t.Errorf("got %v, want %v", took, want)
		}
		for i := range schemas.LSN(2 * maxTimed) {
			w.start(walPageSize + 24 + 8*i)
		}
		took = nil
		if w.stop(2*walPageSize, record); len(took) != maxTimed || took[0] != time.Second {
			t.Errorf("a long queue gave %d times, from %v", len(took), took[0])
		}
	})
}
