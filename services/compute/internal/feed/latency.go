package feed

import (
	"context"
	"sync"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"

	"github.com/pgvarve/varve/schemas"
)

const (
	maxTimed    = 256
	walPageSize = 8192
)

// Making an instrument fails only for a malformed name, and still gives one that works.
var commitSeconds, _ = otel.Meter("varve/compute").Float64Histogram("varve.compute.commit.duration",
	metric.WithUnit("s"), metric.WithDescription("Time from PostgreSQL's flush of WAL until the quorum has it"),
	metric.WithExplicitBucketBoundaries(250e-6, 500e-6, 1e-3, 2.5e-3, 5e-3, 10e-3, 25e-3, 50e-3, 0.1, 0.25, 1, 10))

// stopwatch times WAL from its arrival to its commit. While maxTimed pieces wait, later ones go untimed.
type stopwatch struct {
	mu           sync.Mutex
	pieces       [maxTimed]piece // A ring, in LSN order.
	first, count int
}

type piece struct {
	end     schemas.LSN
	arrived time.Time
}

func (w *stopwatch) start(end schemas.LSN) {
	// A piece that ends with a page mostly ends within a record, and so waits for PostgreSQL, not for the quorum.
	if end%walPageSize == 0 {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.count < maxTimed {
		w.pieces[(w.first+w.count)%maxTimed] = piece{end, time.Now()}
		w.count++
	}
}

func (w *stopwatch) stop(committed schemas.LSN, record func(time.Duration)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for ; w.count > 0 && w.pieces[w.first].end <= committed; w.first, w.count = (w.first+1)%maxTimed, w.count-1 {
		record(time.Since(w.pieces[w.first].arrived))
	}
}

func recordCommit(took time.Duration) { commitSeconds.Record(context.Background(), took.Seconds()) }
