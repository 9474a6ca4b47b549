// Package pace slows an endpoint's writers while its pageservers are behind.
//
// It keeps a ceiling on the WAL. What lies above it is not handed to the safekeepers,
// so commits wait. A long transaction has no commit to wait at, so a gate also keeps
// PostgreSQL from starting a segment up there. Both look like a slow disk to it.
package pace

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"

	"github.com/pgvarve/varve/schemas"
)

const (
	restingInterval = 200 * time.Millisecond
	pacingInterval  = 25 * time.Millisecond
	askTimeout      = time.Second
)

var heldSeconds, _ = otel.Meter("varve/compute").Float64Counter("varve.compute.backpressure",
	metric.WithUnit("s"), metric.WithDescription("Time for which WAL waited for the pageservers"))

// Gate stands in PostgreSQL's log.
type Gate interface {
	// Written returns about where PostgreSQL writes.
	Written() (schemas.LSN, error)
	// Hold keeps PostgreSQL from writing far past ceiling, in place of any earlier one.
	Hold(ceiling schemas.LSN) error
	Open()
}

// Pacer serves one run of one PostgreSQL.
type Pacer struct {
	policy  policy // Only Run uses it.
	ceiling atomic.Uint64
	reached atomic.Uint64 // Where WAL last had to wait.

	mu     sync.Mutex
	raised chan struct{}
}

// New returns a Pacer of a log that the pageservers hold up to start.
func New(limits Limits, start schemas.LSN) *Pacer {
	p := &Pacer{policy: newPolicy(limits, start), raised: make(chan struct{})}
	p.ceiling.Store(uint64(p.policy.ceiling()))
	return p
}

// Admit returns once the WAL at an LSN may go to the safekeepers. It is on every
// commit's path, where it costs one load unless the pageservers are behind.
func (p *Pacer) Admit(ctx context.Context, at schemas.LSN) error {
	if uint64(at) < p.ceiling.Load() {
		return nil
	}
	p.reached.Store(uint64(at))
	defer func(began time.Time) { heldSeconds.Add(ctx, time.Since(began).Seconds()) }(time.Now())
	for {
		p.mu.Lock()
		raised := p.raised
		p.mu.Unlock()
		if uint64(at) < p.ceiling.Load() {
			return nil
		}
		select {
		case <-raised:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Run moves the ceiling until ctx ends. It asks the pageservers only once enough WAL
// has been written to matter, so a quiet endpoint sends them nothing.
func (p *Pacer) Run(ctx context.Context, gate Gate, ask func(context.Context) (Progress, error), log *slog.Logger) {
	defer gate.Open()
	var spent, gateless bool
	for {
		written, err := gate.Written()
		written = max(written, schemas.LSN(p.reached.Load()))
		p.update(ctx, written, ask)
		if err == nil {
			err = gate.Hold(p.policy.ceiling())
		}
		if err != nil && !gateless {
			log.Warn("cannot hold back a long transaction; commits are still held back", "error", err)
		}
		was, stored := spent, p.policy.known.Stored
		if gateless, spent = err != nil, written >= stored+p.policy.unstored; spent && !was {
			log.Warn("writers wait, since too much WAL has not reached the object store: check the pageservers, the controller and the store", "stored", stored, "written", written)
		}
		interval := restingInterval
		if p.policy.paced != 0 {
			interval = pacingInterval
		}
		select {
		case <-time.After(interval):
		case <-ctx.Done():
			return
		}
	}
}

func (p *Pacer) update(ctx context.Context, written schemas.LSN, ask func(context.Context) (Progress, error)) {
	if !p.policy.curious(written) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	if progress, err := ask(ctx); err == nil {
		p.policy.observe(time.Now(), written, progress)
	} else {
		p.policy.lose()
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ceiling.Store(uint64(p.policy.ceiling()))
	close(p.raised)
	p.raised = make(chan struct{})
}
